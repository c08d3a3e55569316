"""Days and billing months that a jumping wall clock cannot make shorter."""

from calendar import monthrange
from dataclasses import dataclass
from datetime import datetime, timedelta

DAY_S = 86_400
SHORTEST_DAY_S = 23 * 3600 - 60  # the day that summer time begins
SHORTEST_MONTH_S = 27 * DAY_S


@dataclass(slots=True)
class Period:
    label: str = ""
    started_s: float = 0.0  # on the steady clock

    def roll(self, start: datetime, wall_time: float, now_s: float, shortest_s: float) -> bool:
        """Move on to the period that began at `start`, if this one has really run its course."""
        label = start.date().isoformat()
        started_s = now_s - (wall_time - start.timestamp())
        if not self.label:
            self.label, self.started_s = label, started_s
            return False
        if label == self.label or now_s - self.started_s < shortest_s:
            return False
        self.label, self.started_s = label, max(started_s, self.started_s + shortest_s)
        return True


def day_start(wall_time: float) -> datetime:
    """The latest local midnight."""
    return datetime.fromtimestamp(wall_time).replace(hour=0, minute=0, second=0, microsecond=0)


def billing_start(wall_time: float, billing_day: int) -> datetime:
    """The latest billing day. A month too short for it bills on its last day."""

    def in_month_of(day: datetime) -> datetime:
        return day.replace(day=min(billing_day, monthrange(day.year, day.month)[1]))

    today = day_start(wall_time)
    this_month = in_month_of(today)
    if this_month <= today:
        return this_month
    return in_month_of(today.replace(day=1) - timedelta(days=1))
