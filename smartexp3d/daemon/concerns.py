"""The warnings that follow from what the daemon knows of links, budgets and the probe server."""

from collections.abc import Iterator

from smartexp3d.config.schema import Use
from smartexp3d.daemon.context import Context
from smartexp3d.daemon.knowledge.candidate import Candidate, Health
from smartexp3d.measure.budget import Purpose
from smartexp3d.measure.model import MIN_DOWNLOAD_WIRE_BYTES, Outcome
from smartexp3d.problems import Code, Problem


def concerns(context: Context) -> Iterator[Problem]:
    checked = [
        candidate
        for candidate in context.roster.managed
        if candidate.is_up and context.accounts.use_of(candidate) is not Use.NEVER
    ]
    # When every link fails alike, one warning about the server says it better than one each.
    is_lone_death = len(checked) == 1 and checked[0].health is Health.DEAD
    server_is_silent = (
        bool(checked) and not is_lone_death and all(map(_cannot_reach_server, checked))
    )
    yield from _about_the_server(checked, server_is_silent)
    yield from _about_budgets(context)
    for candidate in context.roster.managed:
        yield from _about_health(context, candidate, server_is_silent)
        yield from _about_spending(context, candidate)
    if context.behind_vpn:
        yield Problem(
            Code.VPN_ACTIVE,
            "A VPN carries all traffic, so probes and switches for speed are held back."
            " A dead link is still left.",
            "To allow probes outside the tunnel, set probe.around_vpn to true.",
        )


def _cannot_reach_server(candidate: Candidate) -> bool:
    failed = candidate.failed_download
    return not candidate.host_answers or (
        failed is not None and failed.outcome is Outcome.UNREACHABLE
    )


def _about_the_server(checked: list[Candidate], server_is_silent: bool) -> Iterator[Problem]:
    if server_is_silent:
        yield Problem(
            Code.PROBE_UNREACHABLE,
            "The probe server cannot be reached over any network, so nothing is measured.",
            "Check probe.url and any firewall or VPN kill switch; `smartexp3ctl doctor` helps.",
        )
        return
    for candidate in checked:
        failed = candidate.failed_download
        if failed is not None and failed.outcome is Outcome.SERVER_ERROR:
            yield Problem(
                Code.PROBE_SERVER_ERROR,
                f"The probe server gave no usable download: {failed.detail.rstrip('.')}.",
                "Check that probe.url names a large file on a running server,"
                " or run your own with `smartexp3lab serve`.",
            )
            return


def _about_budgets(context: Context) -> Iterator[Problem]:
    accounts = context.accounts
    spent = [
        "metered" if metered else "unmetered"
        for metered in (False, True)
        if any(c.terms.metered == metered for c in context.roster.managed)
        and accounts.budget(metered=metered).headroom_bytes(
            accounts.limit_bytes(metered=metered), Purpose.ON_DEMAND, 1.0
        )
        < MIN_DOWNLOAD_WIRE_BYTES
    ]
    if spent:
        keys = " and ".join(f"budget.{kind}_per_day" for kind in spent)
        yield Problem(
            Code.BUDGET_SPENT,
            f"Today's probe budget for {' and '.join(spent)} links is spent."
            " A dead link is still left.",
            f"It refills at midnight. For more, raise {keys}.",
        )


def _about_health(
    context: Context, candidate: Candidate, server_is_silent: bool
) -> Iterator[Problem]:
    now_s = context.now_s()
    if candidate.is_up and candidate.health is Health.DEAD and not server_is_silent:
        yield Problem(
            Code.LINK_DEAD,
            "This network is up, but has no internet behind it.",
            "Check its router, or probe.url if other sites work. It is used once it recovers.",
            candidate.id,
        )
    if candidate.health is Health.PORTAL:
        yield Problem(
            Code.SIGN_IN_NEEDED,
            "A captive portal answers on this network: sign-in needed.",
            "Run `smartexp3ctl pin NETWORK --for 10m`, then sign in with a browser.",
            candidate.id,
        )
    if candidate.is_flapping(now_s):
        yield Problem(
            Code.LINK_FLAPPING,
            "This network keeps dropping, and is avoided until it has been steady for 2 minutes.",
            "Check its cable or signal.",
            candidate.id,
        )
    is_explained = candidate.is_broken or any(
        problem.code is Code.PERMISSION_DENIED for problem in context.alerts
    )
    if candidate.switch_error and candidate.rejoin.active(now_s) and not is_explained:
        yield Problem(
            Code.SWITCH_FAILED,
            f"A switch to this network failed: {candidate.switch_error.rstrip('.')}.",
            "It is tried again later. Check it with `nmcli connection up NETWORK`.",
            candidate.id,
        )


def _about_spending(context: Context, candidate: Candidate) -> Iterator[Problem]:
    if context.accounts.is_capped(candidate):
        yield Problem(
            Code.MONTHLY_CAP_REACHED,
            "This network's monthly cap is reached, so traffic is not sent there by us.",
            "It is used again from its billing day. Disconnect it, or raise its monthly_cap.",
            candidate.id,
        )
    elif candidate.terms.use is Use.ALLOW and context.accounts.allowance_is_spent(candidate):
        yield Problem(
            Code.METERED_ALLOWANCE_SPENT,
            "Today's allowance for metered traffic is spent, so this network is only a fallback.",
            "It refills at midnight. For more, raise metered.traffic_per_day.",
            candidate.id,
        )
    if candidate.terms.metered and candidate.is_up and not candidate.in_use and candidate.load.busy:
        yield Problem(
            Code.METERED_TRAFFIC_LINGERS,
            "Older connections still use this metered network, and their bytes count against it.",
            "Restart the program that holds them, to move them to the network in use.",
            candidate.id,
        )
