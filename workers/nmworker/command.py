"""Runs a command objective in a fresh folder and reads its results, in the host process."""

import errno
import functools
import itertools
import os
import select
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nmworker import protocols
from nmworker.expression import ExpressionError, parse, parse_constraint
from nmworker.folders import fill, pack, remove
from nmworker.outcomes import RunError, failed, measured
from nmworker.processes import adopt_orphans, cause_of_exit, describe_exit, end_descendants
from nmworker.reading import BLOCK, Scanner, Tail, count_fault, decode, read_number
from nmworker.task import File, Outcome, Request, Task
from nmworker.templates import named, render, render_file

_parse = functools.lru_cache(maxsize=256)(parse)
_parse_constraint = functools.lru_cache(maxsize=256)(parse_constraint)
_LONG_AGO = 10**9
"""The time given to a shipped file that the program should write, to see whether it did."""


class Call(NamedTuple):
    """What is made for one point."""

    command: list[str]
    inputs: dict[str, bytes]


def make_call(task: Task, request: Request) -> Call:
    objective, values = task.objective, named(task.names, task.integer, request.x)
    command = [render(word, values) for word in objective["run"]]
    inputs = {n: render_file(task.files[n].content, values) for n in objective["templates"]}
    protocol = objective["protocol"]
    if protocol and protocol["name"] == "nomad":
        inputs[protocols.NOMAD_INPUT] = protocols.nomad_input(values).encode()
        command.append(protocols.NOMAD_INPUT)
    elif protocol:
        driver = os.path.basename(command[0]).replace(" ", "_")
        text = protocols.dakota_parameters(protocol, values, driver, request.number)
        inputs[protocols.DAKOTA_PARAMETERS] = text.encode()
        command += [protocols.DAKOTA_PARAMETERS, protocols.DAKOTA_RESULTS]
    return Call(command, inputs)


class Commands:
    def __init__(self, scratch: Path) -> None:
        self._places = (scratch / str(number) for number in itertools.count(1))
        self._adopts = adopt_orphans()

    def prepare(self, task: Task) -> None:
        """Nothing is kept from one run to the next."""

    def forget(self, job: str) -> None:
        """Nothing is kept from one run to the next."""

    def run(self, task: Task, request: Request) -> Outcome:
        place = next(self._places)
        run = _Run(task, request, place, self._adopts)
        try:
            run.execute()
            outcome = run.results()
            if task.objective["keep_best"] and _improves(outcome, request.best, task.maximize):
                logs = {f"{name}.txt": tail.content for name, tail in run.logs.items()}
                outcome = replace(outcome, folder=pack(run.folder, logs))
        except (RunError, OSError) as error:
            outputs = measured(0, (), run.outputs).outputs
            outcome = replace(failed(str(error)), outputs=outputs, cause=cause_of_exit(run.code))
        finally:
            remove(place)
        return replace(outcome, seconds=run.seconds)


def _improves(outcome: Outcome, best: float | None, maximize: bool) -> bool:
    if outcome.f is None or any(margin < 0 for margin in outcome.constraints):
        return False
    return best is None or (outcome.f > best if maximize else outcome.f < best)


@contextmanager
def _reading(what: str) -> Iterator[None]:
    """Say, in any error, what was being read."""
    try:
        yield
    except (RunError, ExpressionError) as error:
        raise RunError(f"{what}: {error}") from None


class _Run:
    def __init__(self, task: Task, request: Request, place: Path, adopts: bool) -> None:
        self.task, self.request, self.adopts = task, request, adopts
        self.objective, self.protocol = task.objective, task.objective["protocol"] or {}
        self.folder, self.temporary = place / "run", place / "tmp"
        self.logs = {"stdout": Tail(2**18), "stderr": Tail(2**18)}
        self.stdout = Scanner(self._patterns(None))
        self.scanners: dict[str | None, Scanner] = {None: self.stdout}
        self.outputs: dict[str, Any] = {}
        self.seconds, self.code = 0.0, 0

    def execute(self) -> None:
        command, inputs = make_call(self.task, self.request)
        files = dict(self.task.files)
        for name, content in inputs.items():
            files[name] = File(content, name in files and files[name].executable)
        if (program := command[0].removeprefix("./")) in files:
            files[program], command[0] = File(files[program].content, True), f"./{program}"
        fill(self.folder, files)
        self.temporary.mkdir()
        results = {output["file"] for output in self.objective["outputs"].values()}
        for name in files.keys() & {*results, protocols.DAKOTA_RESULTS, protocols.NOMAD_OUTPUT}:
            os.utime(self.folder / name, (_LONG_AGO, _LONG_AGO))
        began = time.perf_counter()
        code = self._follow(self._launch(command, files.get(program)))
        self.seconds = time.perf_counter() - began
        self.code = code
        # Dakota pays no heed to other exit statuses, so its drivers need not either.
        if code and (self.protocol.get("name") != "dakota" or code < 0 or code == 255):
            raise RunError(self._ending(code))

    def _ending(self, code: int) -> str:
        said = self.logs["stderr"].text().strip().rpartition("\n")[2].strip()
        return f"the command {describe_exit(code)}{': ' * bool(said)}{said[-200:]}"

    def _launch(self, command: list[str], shipped: File | None) -> subprocess.Popen[bytes]:
        try:
            return subprocess.Popen(
                command,
                cwd=self.folder,
                env=os.environ | {"PWD": str(self.folder), "TMPDIR": str(self.temporary)},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                process_group=0,  # so that a script's `kill 0` spares the host
            )
        except OSError as error:
            cause = _launch_fault(error, command[0], shipped)
            raise RunError(f"cannot run {command[0]!r}: {cause}") from None

    def _follow(self, process: subprocess.Popen[bytes]) -> int:
        """Read what the program prints until it ends, then end whatever it left running."""
        assert process.stdout and process.stderr
        with process:
            streams = {process.stdout.fileno(): "stdout", process.stderr.fileno(): "stderr"}
            while streams and process.poll() is None:
                self._read(streams, 0.05)
            process.wait()
            end_descendants(os.getpid(), self.adopts)
            self._read(streams, 0)
        self.stdout.feed(b"", final=True)
        return process.returncode

    def _read(self, streams: dict[int, str], seconds: float) -> None:
        for descriptor in select.select(list(streams), [], [], seconds)[0]:
            name, data = streams[descriptor], os.read(descriptor, 2**20)
            if not data:
                del streams[descriptor]
            if name == "stdout":
                self.stdout.feed(data)
            self.logs[name].add(data)
            # Passed on to the worker, which needs it as evidence if this process is ended.
            os.write(1 if name == "stdout" else 2, data[-(2**14) :])

    def results(self) -> Outcome:
        try:
            return self._results()
        except RunError as error:
            raise RunError(f"{error}; {self._ending(self.code)}" if self.code else error) from None

    def _results(self) -> Outcome:
        response = self._response() if self.protocol else None
        self.outputs |= response.outputs if response else {}
        known = dict(zip(self.task.names, self.request.x, strict=True))
        for name, output in self.objective["outputs"].items():
            with _reading(f"output {name!r}, in {output['file'] or 'stdout'}"):
                scanner, pattern = self._scan(output["file"]), output["pattern"]
                number = scanner.number(pattern) if pattern else _only_number(scanner)
                known[name] = self.outputs[name] = number
        names, values = tuple(known), list(known.values())
        margins = [_parse_constraint(c, names)(values) for c in self.objective["constraints"]]
        if response:
            return measured(response.f, response.constraints + margins, self.outputs)
        if self.objective["value"]:
            with _reading("value"):
                return measured(
                    _parse(self.objective["value"], names)(values), margins, self.outputs
                )
        with _reading("the job has no `value`, so it is stdout's last line"):
            return measured(_only_number(self.stdout), margins, self.outputs)

    def _response(self) -> protocols.Response:
        if self.protocol["name"] == "nomad":
            file = None if self.protocol["redirection"] else protocols.NOMAD_OUTPUT
            with _reading(file or "stdout"):
                return protocols.nomad_response(self.protocol, self._scan(file).last_line())
        with _reading(protocols.DAKOTA_RESULTS):
            with self._written(protocols.DAKOTA_RESULTS).open("rb") as results:
                content = results.read(BLOCK + 1)
            if len(content) > BLOCK:
                raise RunError(f"it is longer than {BLOCK:,} bytes")
            return protocols.dakota_response(self.protocol, decode(content))

    def _patterns(self, file: str | None) -> list[str]:
        outputs = self.objective["outputs"].values()
        return [each["pattern"] for each in outputs if each["pattern"] and each["file"] == file]

    def _scan(self, file: str | None) -> Scanner:
        if file is not None and file not in self.scanners:
            scanner = self.scanners[file] = Scanner(self._patterns(file))
            with self._written(file).open("rb") as stream:
                while data := stream.read(BLOCK):
                    scanner.feed(data)
            scanner.feed(b"", final=True)
        return self.scanners[file]

    def _written(self, name: str) -> Path:
        path = self.folder / name
        if not path.is_file():
            there = ", ".join(sorted(os.listdir(self.folder))[:20]) or "nothing"
            raise RunError(f"the program did not write this file; its folder holds {there}")
        if path.stat().st_mtime == _LONG_AGO:
            raise RunError("the program did not write this file; it is the copy sent with the job")
        return path


def _only_number(scanner: Scanner) -> float:
    line = scanner.last_line()
    words = line.split()
    if len(words) > 1 and all(word.lstrip("+-.")[:1].isdigit() for word in words):
        raise count_fault(len(words), 1, line)
    return read_number(line)


def _launch_fault(error: OSError, program: str, shipped: File | None) -> str:
    first_line = shipped.content[:200].partition(b"\n")[0] if shipped else b""
    if error.errno == errno.ENOEXEC:
        return "it is not a program for this machine, and its first byte does not begin a #! line"
    if error.errno != errno.ENOENT:
        return error.strerror or str(error)
    if first_line.endswith(b"\r"):
        return "its #! line has a Windows line end; save the script with Unix line ends"
    if shipped:
        return f"the interpreter that it needs is not on the worker: {decode(first_line)[:80]!r}"
    hint = "; give each argument as its own item of `run`" * (" " in program)
    return f"it is neither among the job's files nor installed on the worker{hint}"
