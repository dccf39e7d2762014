"""Jobs of several methods, and kills of random parts at random moments, all from one seed."""

import json
import random
import time
from array import array
from contextlib import suppress

import psutil

from tests.servers import until

MODEL = """
import json, time

def f(x, name, log, seconds):
    with open(log, "a") as file:
        file.write(json.dumps([name, x.tolist()]) + "\\n")
    time.sleep(seconds)
    if x[0] > 1.5:
        raise ValueError("the mesh is tangled")
    return sum((number + 1) * (value - 0.5) ** 2 for number, value in enumerate(x.tolist()))
"""
METHODS = "nelder-mead", "box", "spendley", "multidirectional", "hooke-jeeves", "quadratic"
VICTIMS = {"worker": 6, "server": 5, "node": 3, "postgresql": 3, "driver": 2, "head": 1}
"""How often each is drawn in 20 kills."""
STORED = (
    "SELECT name, number, point, f FROM evaluations JOIN jobs ON job = id WHERE name LIKE 'soak%'"
)


class Soak:
    def __init__(self, team, postgres, log, seed):
        self._team, self._postgres, self._log = team, postgres, log
        self._random, self._names = random.Random(seed), f"soak-{log.parent.name}"
        self._stored = {}
        """Each evaluation seen in the database, with how many runs had begun by then."""
        self.accepted, self.kills = {}, []
        log.touch()

    def run(self, jobs, kills):
        deck = [name for name, count in VICTIMS.items() for _ in range(count)]
        for victim in self._random.sample(deck * -(-kills // len(deck)), kills):
            stored = len(self._note_stored())
            for _ in range(jobs // kills):
                self._submit()
            until(lambda: len(self._note_stored()) > stored)  # noqa: B023
            time.sleep(self._random.uniform(0, 0.5))
            self._note_stored()
            getattr(self, f"_kill_{victim}")()
            self.kills.append(victim)
        self._team.mend()

    def _submit(self):
        draw, name = self._random, f"{self._names}-{len(self.accepted)}"
        size = draw.randint(2, 4)
        args = {"name": name, "log": str(self._log), "seconds": 0.02}
        spec = {
            "name": name,
            "x0": [draw.uniform(-1.5, 1.4) for _ in range(size)],
            "bounds": [[-2, 2]] * size,
            "objective": {"function": "model:f", "args": args},
            "files": {"model.py": MODEL},
            "method": draw.choice(METHODS),
            "stop": {"max_evaluations": draw.randint(15, 40)},
        }
        self.accepted[self._team.active.submit(spec)] = spec

    def _rows(self):
        rows = self._postgres.execute(STORED, self._team.database)
        return {(name, number, tuple(array("d", point)), f) for name, number, point, f in rows}

    def _runs(self):
        lines = self._log.read_text().split("\n")[:-1]
        return [(name, tuple(x)) for name, x in map(json.loads, lines)]

    def _note_stored(self):
        rows = self._rows()
        self._stored = dict.fromkeys(rows, self._log.read_text().count("\n")) | self._stored
        return rows

    def lost(self):
        """Evaluations that were stored once, and are not now."""
        return self._stored.keys() - self._rows()

    def repeated(self):
        """Evaluations that were run after they had been stored."""
        last = {run: index for index, run in enumerate(self._runs())}
        return {row for row, begun in self._stored.items() if last.get(row[::2], -1) >= begun}

    def _kill_worker(self):
        for node in self._team.cluster.nodes:
            for worker in node.workers():
                with suppress(psutil.NoSuchProcess):
                    worker.kill()

    def _kill_node(self):
        self._team.cluster.remove(self._random.choice(self._team.cluster.nodes))
        self._team.cluster.add_node()

    def _kill_head(self):
        self._team.cluster.stop()
        self._team.cluster.start_head()
        self._team.mend()

    def _kill_driver(self):
        for driver in psutil.Process(self._team.active.process.pid).children():
            driver.kill()

    def _kill_server(self):
        team = self._team
        team.active.process.kill()
        team.active.stop()
        team.active, team.standby = team.standby, team.active
        if not team.active.process:
            team.active.start(ready=False)
        team.expect(team.active, active=True)
        team.standby.start(ready=False)

    def _kill_postgresql(self):
        self._postgres.stop(crash=True)
        self._postgres.start()
