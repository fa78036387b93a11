"""A monitor file builds the detector that Python would, or says what is wrong and where."""

import re

import kfbank_rs as kf
import numpy as np
import pytest
from kfbank_rs.errors import InputError
from numpy.testing import assert_array_equal
from paths import EXAMPLES, SAMPLES

NILE = (EXAMPLES / "nile.toml").read_text("utf-8")


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "monitor.toml").write_bytes(text.encode(encoding))
        return kf.load(str(tmp_path / "monitor.toml"))

    return load


def test_format_1():
    nominal = kf.Model(
        A=[[0.9, 0.1], [0, 0.8]],
        B=[[0], [0.5]],
        C=np.eye(2),
        D=[[0], [0.1]],
        G=[[0.5], [1]],
        Q=0.02,
        R=[[0.1, 0.01], [0.01, 0.2]],
        N=[[0.001, 0]],
        state_offset=[0.1, 0],
        output_offset=[0, -1],
        x0=[1, 0],
        P0=np.eye(2),
        dt=0.5,
        outputs=["level", "flow"],
        inputs=["valve"],
    )
    faults = {
        "level bias": nominal.replace(output_offset=[2, -1]),
        "stuck": nominal.replace(B=[[0], [0]]),
    }
    options = {"alpha": 1e-6, "beta": 1e-4, "window": 20, "warmup": 5, "form": "bierman"}
    data = kf.simulate({0: nominal, 50: faults["stuck"]}, u=np.ones(100), seed=0)
    expected = kf.OnsetBank(nominal, faults, after_alarm="restart", **options).run(data.y, data.u)

    loaded = kf.load(SAMPLES / "every-key-1.toml")
    result = loaded.run(data.y, data.u)
    assert loaded.model == nominal
    assert_array_equal(result.statistic, expected.statistic)
    assert result.alarms == expected.alarms
    assert result.alarms[0].fault == "stuck"


def test_an_sprt(load):
    detector = load(NILE.replace('"onset"', '"sprt"').replace("1e-5", "0.01\nbeta = 0.1"))
    assert isinstance(detector, kf.SPRT)
    assert detector.threshold == pytest.approx(np.log(0.9 / 0.01))


@pytest.mark.parametrize(
    ("kind", "build", "options"),
    [
        ("isolation", kf.IsolationBank, {"method": "probability", "forgetting": 0.9}),
        ("isolation", kf.IsolationBank, {"prior": [5, 1, 2], "confidence": 0.8}),
        ("imm", kf.IMM, {"transition": [[0.9, 0.1, 0], [0, 0.9, 0.1], [0.02, 0, 0.98]]}),
        ("imm", kf.IMM, {"dwell": 50}),
    ],
)
def test_modes_are_the_model_and_then_the_faults_in_order(load, kind, build, options):
    nominal = kf.Model(A=0.5, C=1, Q=0.1, R=1)
    modes = {"nominal": nominal, "up": nominal.replace(output_offset=3), "a": nominal.replace(R=9)}
    text = f"""
        format = 1
        model = {{ A = 0.5, C = 1, Q = 0.1, R = 1 }}
        faults = {{ up = {{ output_offset = 3 }}, a = {{ R = 9 }} }}
        [detector]
        kind = "{kind}"
        hold = 5
        parameters = {{ a = 0, up = 3, nominal = 0 }}
    """ + "".join(f"{key} = {value!r}\n" for key, value in options.items())
    y = kf.simulate({0: nominal, 50: modes["up"]}, rows=100, seed=0).y
    expected = build(modes, hold=5, parameters={"nominal": 0, "up": 3, "a": 0}, **options).run(y)
    result = load(text).run(y)
    assert result.modes == ("nominal", "up", "a")
    assert_array_equal(result.probability, expected.probability)
    assert_array_equal(result.parameter_mean, expected.parameter_mean)
    assert result.alarms == expected.alarms
    assert result.alarms[-1].fault == "up"


def test_a_particle_bank_takes_its_seed_and_a_range_of_horizons(load):
    nominal = kf.Model(A=0.5, C=1, Q=0.1, R=1)
    modes = {"nominal": nominal, "up": nominal.replace(output_offset=3)}
    options = {"dwell": 50, "particles": 40, "seed": 9, "hold": 5, "horizon": [2, 10]}
    text = """
        format = 1
        model = { A = 0.5, C = 1, Q = 0.1, R = 1 }
        faults = { up = { output_offset = 3 } }
        [detector]
        kind = "particle"
    """ + "".join(f"{key} = {value!r}\n" for key, value in options.items())
    y = kf.simulate({0: nominal, 50: modes["up"]}, rows=100, seed=0).y
    result, expected = load(text).run(y), kf.ParticleBank(modes, **options).run(y)
    assert_array_equal(result.probability, expected.probability)
    assert_array_equal(result.alarming, expected.alarming)
    assert [alarm.fault for alarm in result.alarms] == ["up"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(load, encoding):
    assert load(("# m³\n" + NILE).replace("\n", "\r\n"), encoding).model == load(NILE).model


def test_a_name_in_a_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match="save the file as UTF-8"):
        load(NILE.replace("faults.drop", 'faults."décrue"'), "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "", "format is missing"),
        ("format = 1", "format = 3\nnovelty = 1", "format is 3, but this version"),
        ("format = 1", "format = true", "format is True"),
        ("A = 1.0", "A = 1,0", "not valid TOML"),
        ("[model]", "[modle]", "unknown key 'modle'; did you mean 'model'?"),
        ("[model]", "[[model]]", "model must be one table"),
        ("outputs", "output", "[data]: unknown key 'output'; did you mean 'outputs'?"),
        ('"year"', "0", "[data]: time must be the name"),
        ('"year"', '"volume"', "both time and outputs"),
        ('["volume"]', '["a", "b"]', "outputs has 2 name(s)"),
        ("R = 15099.0", "", "[model]: R is missing"),
        ("R = 15099.0", "r = 1", "did you mean 'R'?"),
        ("R = 15099.0", 'R = "1"', "[model]: R must hold real numbers"),
        ("R = 15099.0", "R = 1\ninputs = []", "inputs belongs in [data]"),
        ("P0 = 1e6", "", "P0 is needed"),
        ("-250.0", "[1, 2]", "[faults.drop]: output_offset has shape (2,)"),
        ("-250.0", "0", "[faults.drop]: nothing differs"),
        ("[faults.drop]", "[faults]", "a fault's own table"),
        ("[faults.drop]\n", "#", "at least one [faults.NAME]"),
        ('kind = "onset"', "", "kind is missing"),
        ('"onset"', '"onsett"', "did you mean 'onset'?"),
        ('[detector]\nkind = "onset"', '[faults.b]\nR = 1\n[detector]\nkind = "sprt"', "not 2"),
        ('"onset"', '"imm"', "[detector]: unknown key 'alpha'"),
        ('[detector]\nkind = "onset"', '[faults.nominal]\n[detector]\nkind = "imm"', "rename"),
        ("alpha", "alpah", "[detector]: unknown key 'alpah'; did you mean 'alpha'?"),
        ("alpha", "nominal", "unknown key 'nominal'"),
        ("1e-5", "2.0", "alpha"),
    ],
)
def test_mistakes_are_named(load, old, new, message):
    with pytest.raises(InputError, match=rf"monitor\.toml: .*{re.escape(message)}"):
        load(NILE.replace(old, new))


@pytest.mark.parametrize("value", ['"x"', "[[1]]", "{ a = [] }", "2020-01-01", "nan"])
@pytest.mark.parametrize(
    "key",
    [
        "beta",
        "threshold",
        "window",
        "elder",
        "after_alarm",
        "margin",
        "warmup",
        "prior",
        "form",
        "dtype",
    ],
)
def test_an_option_of_the_wrong_type_is_named(load, key, value):
    with pytest.raises(InputError, match=rf"monitor\.toml: .*{key}"):
        load(f"{NILE}{key} = {value}\n")


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot be read"):
        kf.load(tmp_path / "absent.toml")
