"""``ncsd place`` on files."""

import json

import pytest

from ncsd import InputError
from ncsd.cli.app import build
from tests.support import run_ncsd

FILES = {
    "rtt.csv": 'from,to,rtt\na,b,10\na,"c, d",100\nb,"c, d",80\n',
    "weights.csv": "\ufeffName;Weight\r\na;1,5\r\nb;1\r\na;1,5\r\n",
    "tags.csv": 'host,tag\na,zone=1\nb,zone=1\nb,role=db\n"c, d",zone=2\n',
    "visits.csv": "site,visits,label\na,3,x\nb,1,y\n",
    "negative.csv": "host,weight\na,-1\n",
    "strange.csv": "host,tag,weight\naa,x,1\n",
}


@pytest.fixture
def place(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text, encoding="utf-8")

    def run(*flags):
        build()(["place", "--matrix", "rtt.csv", *flags], "ncsd", standalone_mode=False)
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("flags", "hosts", "cost_ms"),
    [
        ("-k 1", ["b"], 30),
        ("-k 1 --weights weights.csv", ["a"], 2.5),
        ("-k 1 --weights visits.csv --columns host=site,weight=visits", ["a"], 2.5),
        ("-k 1 --tag-file visits.csv --columns host=site,tag=label --for y", ["b"], 0),
        ("-k 1 --objective worst --among a", ["a"], 100),
        ("-k 2 --objective quorum", ["b", "a"], 40),
        ("-k 2 --objective quorum --tag-file tags.csv --spread zone", ["b", "c, d"], 110),
        ("-k 1 --tag-file tags.csv --tag role=db --for zone=2", ["b"], 80),
    ],
)
def test_the_flags_decide(place, flags, hosts, cost_ms):
    found = json.loads(place(*flags.split(), "--json"))
    assert (found["hosts"], found["cost_ms"]) == (hosts, cost_ms)


def test_it_prints_shares_and_the_gain_and_takes_variables(place):
    env = {"NCSD_K": "2", "NCSD_MATRIX": "rtt.csv"}
    shown = run_ncsd("place", "--pin", r"c\, d", "--present", "a,b", env=env).stdout.splitlines()
    assert shown[1].split()[1:] == ["66.7%", "2", "5.00", "10.0"]
    assert shown[2].startswith("c, d  33.3%")
    assert shown[2].endswith("pinned")
    assert shown[4:] == [
        "The present placement has 26.7 ms, so this one gains 23.3 ms (87.5%).",
        "None of this rests on predictions.",
    ]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-k 0", "'k': .* greater than or equal to 1"),
        ("-k 1 --spread zone", "a latency file has no tags"),
        ("-k 1 --pin aa", "--pin: rtt.csv has no host 'aa'"),
        ("-k 1 --weights strange.csv", "--weights: rtt.csv has no host 'aa'"),
        ("-k 1 --weights negative.csv", "negative.csv, line 2.*give a weight from 0"),
        ("-k 1 --tag-file strange.csv", "strange.csv, line 2.*has no host 'aa'"),
    ],
)
def test_bad_input_names_its_cause(place, flags, cause):
    with pytest.raises(InputError, match=cause):
        place(*flags.split())
