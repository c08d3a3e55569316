"""What the daemon spends in an idle day, and in days of mixed use, on default settings."""

from dataclasses import dataclass
from pathlib import Path

from smartexp3d.lab.virtual.laptop import DAY_S, Laptop


@dataclass(frozen=True, slots=True)
class Spending:
    """Probe bytes on the worst day."""

    unmetered_bytes: int
    metered_bytes: int
    bugs: list[str]


async def idle_day(state_dir: Path, seed: int, *, on_phone: bool = False) -> Spending:
    """The first day, when every network is new. `on_phone`: every other upstream is dead."""
    laptop = Laptop(state_dir, seed)
    for name, upstream in laptop.wire.upstreams.items():
        upstream.dead = on_phone and name != "phone"
    await laptop.start()
    await laptop.run_for(DAY_S - 1)
    return await _finish(laptop)


async def mixed_days(state_dir: Path, seed: int, days: float) -> Spending:
    """Changing habits, rates and places, with a crash now and then. It sleeps at night."""
    laptop = Laptop(state_dir, seed)
    rng = laptop.rng
    await laptop.start()
    while laptop.clock.uptime_s() < days * DAY_S:
        if laptop.clock.uptime_s() % DAY_S < 7 * 3600:
            await laptop.suspend(7 * 3600)
        laptop.change_habit()
        name = rng.choice(list(laptop.profiles))
        laptop.change_rate(name)
        if name not in laptop.networks.visible:
            laptop.networks.appear(laptop.profiles[name])
        elif rng.random() < 0.3:
            laptop.networks.vanish(name)
        if rng.random() < 0.03:
            await laptop.kill()
            await laptop.start()
        await laptop.run_for(rng.expovariate(1 / 600))
    return await _finish(laptop)


async def _finish(laptop: Laptop) -> Spending:
    await laptop.stop()
    return Spending(
        laptop.worst_day_bytes(metered=False), laptop.worst_day_bytes(metered=True), laptop.bugs
    )
