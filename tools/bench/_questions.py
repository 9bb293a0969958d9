"""Questions for every query route, each with a judge that knows the true RTTs."""

import json
import math
import urllib.error
from collections.abc import Callable
from typing import NamedTuple

from tools.bench._live import get

# Only these say that a daemon cannot answer for now. Any other failure is a wrong answer.
_REFUSALS = {404: "unknown-host", 409: "not-positioned", 503: "unavailable"}


class Question(NamedTuple):
    """``rows`` are the hosts that it is about, the one that is asked first."""

    rows: tuple[int, ...]
    path: str
    body: dict | None
    is_sound: Callable[[dict], bool]

    def outcome(self, url):
        try:
            if self.is_sound(found := get(url + self.path, self.body, _strict)):
                return "good"
            print(f"    {url}{self.path} gave {str(found)[:2000]}")
        except urllib.error.HTTPError as error:
            if _REFUSALS.get(error.code) == json.load(error)["type"].rpartition(":")[2]:
                return "refused"
            print(f"    {url}{self.path} gave {error}")
        except (OSError, ValueError, KeyError, TypeError) as error:
            print(f"    {url}{self.path} gave {error!r}")
        return "wrong"


def _strict(data):
    def refuse(constant):
        raise ValueError(constant)

    return json.loads(data, parse_constant=refuse)


class Examiner:
    """``cut`` are the hosts that may rightly be called unreachable, or be missing."""

    def __init__(self, scenario, rng):
        self.cut = set()
        self._names, self._true_ms, self._rng = scenario.names, scenario.world.rtt_ms, rng
        self._rows = {name: row for row, name in enumerate(scenario.names)}

    def question(self, asked, alive):
        kinds = {
            self._distance: 8,
            self._among: 4,
            self._nearest: 3,
            self._matrix: 2,
            self._host: 2,
            self._hosts: 1,
        }
        (kind,) = self._rng.choices(list(kinds), list(kinds.values()))
        return kind(asked, *self._rng.sample([row for row in alive if row != asked], 6))

    def _distance(self, asked, a, b, *_):
        a = self._rng.choice([a, asked])
        path = f"/v1/distance?from={self._names[a]}&to={self._names[b]}"
        return Question((asked, a, b), path, None, lambda found: self._is_pair(found, a, b))

    def _among(self, asked, *others):
        def is_sound(found):
            listed = {self._rows[each["to"]] for each in found["hosts"]}
            return set(others) - self.cut <= listed and self._is_ranking(found, asked, others)

        path = f"/v1/nearest?k=9&among={','.join(self._names[row] for row in others)}"
        return Question((asked, *others), path, None, is_sound)

    def _nearest(self, asked, *_):
        def is_sound(found):
            everyone = [row for row in self._rows.values() if row != asked]
            return self._is_ranking(found, asked, () if found["partial"] else everyone)

        return Question((asked,), "/v1/nearest", None, is_sound)

    def _matrix(self, asked, *rows):
        def is_sound(found):
            return all(
                self._is_rtt(found["rtt_ms"][i][j], found["source"][i][j], a, b)
                for i, a in enumerate(rows)
                for j, b in enumerate(rows)
                if a != b
            )

        body = {"hosts": [self._names[row] for row in rows]}
        return Question((asked, *rows), "/v1/matrix", body, is_sound)

    def _host(self, asked, row, *_):
        name = self._names[row]
        return Question(
            (asked, row), f"/v1/hosts/{name}", None, lambda found: found["name"] == name
        )

    def _hosts(self, asked, *_):
        def is_sound(found):
            listed = {self._rows[host["name"]] for host in found["hosts"]}
            return set(self._rows.values()) - self.cut <= listed

        return Question((asked,), "/v1/hosts?limit=1000", None, is_sound)

    def _is_ranking(self, found, a, candidates):
        """In order, and the first is not far beyond the truly nearest."""
        rows = [self._rows[each["to"]] for each in found["hosts"]]
        given = [each["rtt_ms"] or math.inf for each in found["hosts"]]
        reachable = [b for b in candidates if not {a, b} & self.cut]
        best_ms = min((self._true_ms[a, b] for b in reachable), default=math.inf)
        sound = all(self._is_pair(each, a, b) for each, b in zip(found["hosts"], rows, strict=True))
        near = best_ms == math.inf or (rows and self._true_ms[a, rows[0]] <= 1.5 * best_ms + 10)
        return sound and given == sorted(given) and near

    def _is_pair(self, found, a, b):
        rtt_ms = found["rtt_ms"]
        return (
            (found["from"], found["to"]) == (self._names[a], self._names[b])
            and self._is_rtt(rtt_ms, found["source"], a, b)
            and (rtt_ms is None or 0 < found["low_ms"] <= rtt_ms <= found["high_ms"])
            and found["age_s"] >= 0
        )

    def _is_rtt(self, rtt_ms, source, a, b):
        if source == "unreachable":
            return rtt_ms is None and bool({a, b} & self.cut)
        true_ms = self._true_ms[a, b]
        return rtt_ms > 0 and (source == "predicted" or abs(rtt_ms - true_ms) <= 0.2 * true_ms + 1)
