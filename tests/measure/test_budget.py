from copy import copy

from hypothesis import given
from hypothesis import strategies as st

from smartexp3d.measure.budget import ProbeBudget, Purpose

LIMIT = 10_000_000


def test_downloads_leave_a_reserve_for_liveness_checks():
    budget = ProbeBudget(download_bytes=9_000_000)
    assert budget.headroom_bytes(LIMIT, Purpose.ON_DEMAND, 1.0) == 0
    assert budget.headroom_bytes(LIMIT, Purpose.EMERGENCY_CHECK, 0.0) == 1_000_000


def test_the_open_share_grows_through_the_day():
    shares = [ProbeBudget().headroom_bytes(100, Purpose.CONTEST, t) for t in (-1, 0, 0.5, 1, 2)]
    assert [round(share, 1) for share in shares] == [25, 25, 52.5, 80, 80]


def test_one_lease_covers_many_probes():
    budget, writes = ProbeBudget(), 0
    for _ in range(100):
        writes += budget.reserve(LIMIT, Purpose.ROUTINE_CHECK, 7_000)
        budget.settle(Purpose.ROUTINE_CHECK, 7_000, 300)
    assert writes == 1


@given(
    st.lists(
        st.tuples(
            st.sampled_from(Purpose), st.integers(1, 3_000_000), st.floats(0, 1), st.booleans()
        ),
        max_size=80,
    )
)
def test_no_run_of_probes_and_crashes_exceeds_the_limit(probes):
    budget, stored, on_the_wire = ProbeBudget(), ProbeBudget(), 0
    for purpose, most, share_used, crashes in probes:
        if budget.headroom_bytes(LIMIT, purpose, 1.0) < most:
            continue
        if budget.reserve(LIMIT, purpose, most):
            stored = copy(budget)
        on_the_wire += int(most * share_used)
        budget.settle(purpose, most, int(most * share_used))
        if crashes:
            budget = copy(stored)
            budget.forfeit_lease()
        assert on_the_wire <= budget.spent_bytes <= LIMIT
