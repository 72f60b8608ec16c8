"""Signals and matrices go by their labels, and durations and dates become seconds."""

import collections
import datetime
import pickle
import zoneinfo

import control as ct
import numpy as np
import pandas as pd
import pytest
from oracles import assert_close, assert_same_system
from scipy.integrate import odeint, solve_ivp

import control_bilinear as cb

#: T' = (30 heat - (1 + 0.8 fan) (T - 20)) / 600, which rests at 50 for heat = 1 and fan = 0.
ROOM = cb.BilinearSS(
    -1, [0, -0.8], [[30, 16]], 1, E=600, drift=20, inputs=["heat", "fan"], outputs="T", states="air"
)
T = np.arange(0, 20_000, 60.0)
TABLE = pd.DataFrame({"fan": 0.0, "heat": 1.0}, index=T)
DATES = pd.date_range("2024-03-31 00:30", periods=len(T), freq="min", tz="Europe/Berlin")
Row = collections.namedtuple("Row", ["fan", "heat"])
ROWS = [TABLE.iloc[0], {"fan": 0, "heat": 1}, Row(0, 1), TABLE.to_records(index=False)[0]]
MINUTES = [
    np.timedelta64(60 * 10**9, "ns"),
    np.array(60 * 10**9, "m8[ns]"),
    np.timedelta64(1, "m"),
    datetime.timedelta(minutes=1),
    pd.Timedelta("1min"),
]


@pytest.mark.parametrize(
    "inputs",
    [
        TABLE,
        TABLE.T,
        TABLE.assign(when=DATES, note="ok"),
        TABLE.rename(columns={"fan": "Fan ", "heat": "HEAT"}),
        TABLE.convert_dtypes(),
        TABLE.to_records(index=False),
        [TABLE.fan, TABLE.heat],
        {"fan": 0, "heat": TABLE.heat},
        pd.DataFrame(TABLE[["heat", "fan"]].to_numpy()),
        lambda t: {"fan": 0, "heat": 1},
        *ROWS,
    ],
)
@pytest.mark.parametrize("transpose", [False, True])
def test_a_response_takes_its_inputs_by_name(inputs, transpose):
    assert_close(cb.forced_response(ROOM, T, inputs, transpose=transpose).y[0, -1], 50, 1e-6)


@pytest.mark.parametrize("row", ROWS)
def test_a_point_goes_by_name(row):
    assert_close(ROOM.operating_point(row).outputs, [50], 1e-12)
    assert_close(ROOM.shifted(row).A, [[-1]], 0)
    assert_close(ROOM.linearize({"air": 50}, row).B, [[0.05, -0.04]], 1e-12)
    assert_close(ROOM.sample(60).dynamics(0, [50], row), [50], 1e-12)
    assert_close(cb.step_response(ROOM, 2e4, amplitude=row).y[0, :, -1], [50, 20], 1e-6)


def test_starts_and_scales_go_by_name():
    sys = cb.BilinearSS(
        -np.diag([1, 2]), None, np.diag([1, 2]), np.eye(2), states=[*"ab"], inputs=[*"uv"]
    )
    start = pd.Series({"b": 0, "a": 3})
    assert cb.initial_response(sys, 1, start).y[0, 0] == 3
    rom = cb.bilinear_reduce(sys, 2, "truncate", inputs=cb.InputRange(0, 1), initial_states=start)
    assert rom.reduction.initial_states.T.tolist() == [[3, 0]]
    assert cb.h2_norm(sys, input_scale={"v": 1, "u": 3}) == cb.h2_norm(sys, input_scale=[3, 1])


@pytest.mark.parametrize(
    "inputs",
    [
        TABLE.rename(columns={"heat": "power"}),
        TABLE[["fan"]],
        {"heat": 1},
        TABLE[["fan", "heat", "fan"]],
        ct.iosys.NamedSignal(TABLE.to_numpy().T, ["fan", "heat"]),
    ],
)
def test_other_names_are_refused(inputs):
    with pytest.raises(ValueError, match="'fan'"):
        cb.forced_response(ROOM, T, inputs)


def test_names_say_nothing_to_a_system_without_any():
    plain = cb.BilinearSS(-1, None, [[1, 2]], 1)
    assert plain.operating_point(TABLE.iloc[0]).outputs == 2
    with pytest.raises(ValueError, match="has the names"):
        plain.operating_point({"fan": 0, "heat": 1})


@pytest.mark.slow
def test_a_range_and_recordings_go_by_name():
    table = pd.DataFrame({"fan": np.sin(T / 900) ** 2, "heat": 2 + np.cos(T / 500)})
    limits = cb.InputRange(table.min(), table.max()[::-1], bandwidth={"heat": 0.1})
    assert pickle.loads(pickle.dumps(limits)) == limits
    for options in ({"inputs": limits}, {"inputs": table, "timepts": T}):
        rom = cb.bilinear_reduce(ROOM, 1, "truncate", **options)
        assert_close(rom.reduction.inputs.high, [3, 1], 1e-3)
    assert_close(cb.worst_case(ROOM, 1.01 * rom, inputs=limits).peak_errors, [1.1], 1e-2)
    with pytest.raises(ValueError, match="Give all by name"):
        cb.bilinear_reduce(ROOM, 1, inputs=cb.InputRange(table.min(), [3, 1]))
    with pytest.raises(ValueError, match="high has the names"):
        cb.InputRange({"a": 0}, {"b": 1})


def test_matrices_in_tables_go_by_their_labels():
    x = ["hot", "cold"]
    A, B = pd.DataFrame([[-1, 0], [1, -2]], x, x), pd.DataFrame({"heat": [0, 1]}, x[::-1])
    C, N = pd.Series({"cold": 1, "hot": 0}), pd.DataFrame(np.diag([-3, 0]), x[::-1], x[::-1])
    sys = cb.BilinearSS(A, N, B, C)
    assert_same_system(sys, cb.BilinearSS(A.to_numpy(), np.diag([0, -3]), [1, 0], [0, 1]))
    assert (sys.state_labels, sys.input_labels) == (x, ["heat"])
    assert_same_system(cb.BilinearSS(A, [N], B, C, states=x[::-1])[0, 0].shifted(0), flipped(sys))
    assert_close(cb.descriptor(np.eye(2), A, N, B, C).operating_point(1).outputs, [0.2], 1e-12)
    assert_close(
        cb.second_order(np.eye(2), 0, -A - A.T, B, C).operating_point(1).outputs, [1 / 7], 1e-12
    )
    with pytest.raises(ValueError, match="order of the states is unclear"):
        cb.BilinearSS(A, None, [1, 0], C, states=x[::-1])


def flipped(sys):
    return cb.BilinearSS(sys.A[::-1, ::-1], sys.N[0][::-1, ::-1], sys.B[::-1], sys.C[:, ::-1])


@pytest.mark.parametrize("minute", MINUTES)
def test_a_duration_is_its_seconds(minute, tmp_path):
    assert ROOM.sample(minute).dt == 60
    assert cb.TimeWindow(0 * minute, minute) == cb.TimeWindow(0, 60)
    assert cb.step_response(ROOM, minute).time[-1] == 60
    cb.export_c(ROOM, tmp_path / "room.c", minute)
    assert "ROOM_TS 60.0\n" in (tmp_path / "room.h").read_text()
    for call in (lambda: cb.FrequencyBand(0, minute), lambda: cb.bilinear_reduce(ROOM, minute)):
        with pytest.raises(TypeError):
            call()


@pytest.mark.parametrize(
    "times",
    [
        DATES,
        DATES.to_numpy(),
        pd.Series(DATES),
        DATES.tz_convert(None).as_unit("ns").to_numpy(),
        DATES.tz_convert(None).to_period("min"),
        [date.astimezone(zoneinfo.ZoneInfo("Europe/Berlin")) for date in DATES.to_pydatetime()],
        DATES - DATES[0],
        [datetime.timedelta(seconds=t) for t in T],
    ],
)
def test_dates_count_from_the_first_across_a_change_of_the_clocks(times):
    assert_close(cb.forced_response(ROOM, times, [1, 0]).time, T, 0)
    run = times, TABLE.to_numpy().T[::-1], 50 - 7 * np.exp(-T / 600)
    assert_close(cb.estimate_state(ROOM, run), [43], 1e-6)


@pytest.mark.parametrize(
    ("times", "error", "message"),
    [
        (["2024-01-01", "2024-01-02"], TypeError, "pd.to_datetime"),
        (pd.Series(["2024-01-01", "2024-01-02"]), TypeError, "pd.to_datetime"),
        (pd.to_datetime(["2024-01-01", None]), ValueError, "missing time"),
        (pd.to_datetime(["2024-01-01", None], utc=True), ValueError, "missing time"),
        ([1700012345, 1700012346, 1700012346], ValueError, "row 2 repeats the stamp 1700012346"),
        ([1700012345.25, 1700012345.125], ValueError, "345.25 is followed by 1700012345.125"),
        (DATES[[0, 1, 1]], ValueError, "row 2 repeats the stamp 2024-03-31 00:31"),
    ],
)
def test_bad_times(times, error, message):
    with pytest.raises(error, match=message):
        cb.forced_response(ROOM, times, 0)


@pytest.mark.parametrize("when", [DATES, DATES - DATES[0], DATES.date, DATES.tz_convert(None)])
def test_a_column_of_dates_is_no_input(when):
    with pytest.raises(TypeError, match="column 'when'"):
        cb.bilinear_fit((T, TABLE.assign(when=when), np.sin(T)))


def test_tables_whose_rows_do_not_belong_together_are_refused():
    table = TABLE.assign(T=50 - 7 * np.exp(-T / 600))
    with pytest.raises(ValueError, match="row 0 is 0.0 in one signal and 300.0 in another"):
        cb.bilinear_fit((T[5:], table[["heat", "fan"]].iloc[:-5], table["T"].iloc[5:]))
    assert_close(cb.estimate_state(ROOM, (T, table, table)), [43], 1e-6)


def test_a_sampled_model_is_sent_back_to_the_continuous_one():
    for call in (cb.forced_response, cb.bilinear_reduce, cb.export_fmu):
        with pytest.raises(TypeError, match="pass the continuous model"):
            call(ROOM.sample(60), T)


@pytest.mark.parametrize("method", ["odeint", "LSODA", "Radau"])
def test_an_integrator_inside_a_plant(method):
    def update(t, x, u, params):
        if method == "odeint":
            return u - x * odeint(lambda z, s: 1, 0, [0, 1])[-1]
        return u - x * solve_ivp(lambda s, z: [1], [0, 1], [0], method).y[0, -1]

    plant, lag = ct.nlsys(update, states=1, inputs=1, outputs=1), cb.BilinearSS(-1, 0, 1, 1)
    if method == "Radau":
        assert cb.compare(plant, lag, [0, 1], 1).max_error < 1e-6
    else:
        with pytest.raises(ValueError, match="calls odeint or LSODA"):
            cb.compare(plant, lag, [0, 1], 1)
