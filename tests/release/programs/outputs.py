"""Runs each command with ``--json``, given a fleet's URL, and prints the results by command."""

import io
import json
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np

from ncsd.cli import main

RUNS = {
    "rtt": "host-0 host-1 --url {url}",
    "nearest": "host-0 --url {url}",
    "hosts": "--url {url}",
    "status": "--url {url}",
    "status (of a node)": "--url {node}",
    "export": "--out fleet.csv --url {url}",
    "evaluate": "series.npy --references 8 --model rnc",
    "complete": "table.csv --rank 2 --out filled.csv",
    "track": "table.csv --rank 2 --out tracked.csv",
    "traffic": "--routing links.csv --loads loads.csv --out traffic.csv",
    "traffic (slrr)": "--routing links.csv --loads loads.csv --out slrr.csv --method slrr",
    "locate": "--ranges ranges.csv --anchors anchors.csv --out places.csv",
    "regress": "--features table.csv --targets table.csv --mu 1 --out model.npz",
    "regress (predicting)": "--features table.csv --weights model.npz --out predicted.csv",
}
FILES = {
    "links.csv": "from,to,weight\na,b,1\nb,c,1\n",
    "loads.csv": "a->b,b->c\n10,4\n12,5\n",
    "anchors.csv": "name,x,y\na,0,0\nb,6,0\nc,0,8\n",
    "ranges.csv": "from,to,range\ndesk,a,5\ndesk,b,5\ndesk,c,5\n",
}


def write_inputs():
    for name, text in FILES.items():
        Path(name).write_text(text)
    places = np.random.default_rng(0).uniform(0, 100, (20, 2))
    rtt_ms = np.linalg.norm(places[:, None] - places, axis=2)
    np.save("series.npy", [rtt_ms, rtt_ms])
    np.savetxt("table.csv", places @ places[:6].T, delimiter=",")


def run(arguments):
    """In this process, since starting one for each command would take most of the time."""
    sys.argv = ["ncsd", *arguments, "--json"]
    with redirect_stdout(io.StringIO()) as output:
        try:
            main()
        except SystemExit as end:
            if end.code:
                raise
    return json.loads(output.getvalue())


if __name__ == "__main__":
    url, node = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        write_inputs()
        results = {
            name: run([name.split()[0], *line.format(url=url, node=node).split()])
            for name, line in RUNS.items()
        }
    print(json.dumps(results))
