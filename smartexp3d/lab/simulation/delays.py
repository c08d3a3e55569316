"""Seconds lost on joining a network, from the distributions that the paper fitted."""

from enum import StrEnum
from math import sinh, sqrt
from random import Random


class Delay(StrEnum):
    WIFI = "wifi"
    CELLULAR = "cellular"
    NONE = "none"


def draw_delay_s(kind: Delay, rng: Random) -> float:
    if kind is Delay.WIFI:
        johnson_su = sinh((rng.gauss() - 0.29822) / 0.71689)
        return min(max(6.6093 + 0.5596 * johnson_su, 3.066), 14.692)
    if kind is Delay.CELLULAR:
        degrees = 0.43925
        chi_squared = rng.gammavariate(degrees / 2, 2) or 1e-300
        student_t = rng.gauss() / sqrt(chi_squared / degrees)
        return min(max(4.4878 + 0.024357 * student_t, 4.253), 14.317)
    return 0.0
