"""What a log shows of a run."""

import threading

from needlet_pilc.core import progress


def test_a_short_stage_takes_one_line_and_says_what_it_kept(capsys):
    with progress.Lines().stage("Transforming", 3) as advance:
        for step in ("a", "b", "c"):
            advance(step)
    assert [line.split("] ")[1] for line in capsys.readouterr().err.splitlines()] == [
        "Transforming"
    ]
    with progress.Lines().stage("Transforming", 2) as advance:
        advance(f"a, {progress.KEPT}")
        advance("b")
    assert capsys.readouterr().err.endswith("Transforming: 1 of 2 kept from an earlier run\n")


def test_a_long_stage_speaks_up_in_the_middle_of_a_step(monkeypatch):
    heard = threading.Event()
    monkeypatch.setattr(progress, "_say", lambda text: text.endswith("1 of 2 done") and heard.set())
    with progress.Lines(0.01).stage("Cleaning", 2) as advance:
        advance("first")
        assert heard.wait(60)
