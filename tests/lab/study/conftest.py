import csv
import io
import json
from itertools import count
from types import SimpleNamespace

import pytest

from smartexp3d.config.schema import Study
from smartexp3d.lab.cli import main
from smartexp3d.lab.study.synthetic import run_study


@pytest.fixture
def make_events():
    """A made-up study, as its JSON lines would be read."""

    def make(*schedule, devices=2, slots=40, period_s=86400, **options):
        events = []
        study = Study(schedule=schedule or ("smart-exp3",), period_s=period_s)
        run_study(events.append, devices=devices, slots=slots, study=study, **options)
        return json.loads(json.dumps(events))

    return make


@pytest.fixture
def events(make_events):
    return make_events()


@pytest.fixture
def save(tmp_path):
    """Write objects as JSON lines, and strings as they are."""
    numbers = count()

    def write(lines):
        path = tmp_path / f"{next(numbers)}.jsonl"
        texts = (line if isinstance(line, str) else json.dumps(line) + "\n" for line in lines)
        path.write_text("".join(texts))
        return path

    return write


@pytest.fixture
def lab(capsys):
    def run(*words):
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err, rows=csv.DictReader(io.StringIO(out)))

    return run
