"""Truncation of a dense model of 500 states, against the paper's procedure."""

from functools import partial

import baseline
import plants
from measure import best_time, figure, header, row

import control_bilinear as cb


def main():
    plant = plants.random_plant(500)
    header("Interval", "Ours", "The paper's", "Ours over the paper's", "Hankel values differ by")
    for interval in (None, cb.TimeWindow(0, 1), cb.FrequencyBand(1, 3)):
        ours, rom = best_time(partial(cb.bilinear_reduce, plant, 10, "truncate", interval), 2)
        theirs, (_, hsv) = best_time(partial(baseline.truncate, plant, 10, interval))
        miss = abs(rom.reduction.hsv - hsv)[:10].max() / hsv[0]
        times = f"{figure(ours)} s", f"{figure(theirs)} s", figure(ours / theirs)
        row(interval or "whole range", *times, f"{miss:.0e}")


if __name__ == "__main__":
    main()
