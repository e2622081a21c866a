"""One loaded copy of an app, with os-ken around it. Its objects are live; Controller takes the snapshots."""

import io
import logging
import re
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

from os_ken.base import app_manager
from os_ken.lib import hub as real_hub
from os_ken.ofproto import ofproto_protocol

from veriproxy.errors import InputError, suggest
from veriproxy.explore.world import wire
from veriproxy.explore.world.app import loading, tasks
from veriproxy.explore.world.app.hub import HUB
from veriproxy.explore.world.app.modules import Modules
from veriproxy.explore.world.app.services import Datapath
from veriproxy.explore.world.app.stacks import is_ours
from veriproxy.explore.world.app.standins import EPOCH, STAND_INS
from veriproxy.explore.world.app.tasks import SECOND, Scheduler, Task
from veriproxy.explore.world.events import Crashed, Event, Undecided
from veriproxy.explore.world.layout import Layout
from veriproxy.explore.world.messages import parse
from veriproxy.explore.world.packets import CONTROLLER
from veriproxy.explore.world.scenario import Call

MOST_SECONDS = 10.0  # of processor time, for one input
_LOADING_SECONDS = 60.0
Input = tuple[Any, ...]  # the name of one of the `take_` methods, and its arguments

_LOCK = threading.RLock()  # os-ken's globals are lent to one app at a time
_ADDRESS = re.compile(r" at 0x[0-9a-f]{6,}")
_IS_ENABLED = logging.Logger.isEnabledFor


class _Sink(io.TextIOBase):
    def write(self, text: str) -> int:
        return len(text)


_SINK = _Sink()


class Runtime:
    """Raises InputError, with no place, for an app that can't be run."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._layout = layout
        self.modules = Modules(path)
        self.scheduler = Scheduler(layout.scenario.seed, self._crashed)
        self.bricks: dict[str, Any] = {}
        self.datapaths: dict[str, Datapath] = {}
        self.sent: list[tuple[str, Any]] = []
        self.events: list[Event] = []
        self.rehearsing = False
        self.errors: list[BaseException] = []
        self._versions = set(ofproto_protocol._versions)
        self._manager: Any = None
        self._lent: list[tuple[dict[str, Any], dict[str, Any]]] = [
            (vars(real_hub), HUB),
            (vars(app_manager), {"SERVICE_BRICKS": self.bricks, "require_app": self._require}),
            (vars(ofproto_protocol), {"_supported_versions": self._versions}),
            (vars(sys), {"stdout": _SINK}),
        ]
        self._required: list[str] = []
        self._seconds = 0.0
        with self.entered():
            self._load()

    @property
    def roots(self) -> dict[str, Any]:
        """Everything that the app can reach starts from these."""
        apps = {type(app).__name__: app for app in self.apps}
        rest = {"modules": self.modules.loaded, "apps": self.bricks, "datapaths": self.datapaths}
        return (
            self.modules.loaded | apps | rest | {"threads": self.scheduler.timeline, "manager": self._manager}
        )

    @property
    def reads_xids(self) -> bool:
        return bool(self.libraries) or any(
            "xid" in words or "set_xid" in words for words in self.modules.words
        )

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Points os-ken's globals at this app, silences its logging, and limits its time."""
        thread = threading.get_ident()
        with _LOCK:
            saved = [
                (names, {name: names[name] for name in ours if name in names}) for names, ours in self._lent
            ]
            manager, alarm = app_manager.AppManager._instance, None
            try:
                tasks.ACTIVE.append(self.scheduler)
                for names, ours in self._lent:
                    names.update(ours)
                app_manager.AppManager._instance = self._manager
                logging.Logger.isEnabledFor = (  # type: ignore[method-assign]
                    lambda self, level: threading.get_ident() != thread and _IS_ENABLED(self, level)
                )
                if _is_main_thread():
                    alarm = signal.signal(signal.SIGVTALRM, self._overrun)
                self._allow(_LOADING_SECONDS)
                yield
            finally:
                self._allow(0)
                if alarm is not None:
                    signal.signal(signal.SIGVTALRM, alarm)
                logging.Logger.isEnabledFor = _IS_ENABLED  # type: ignore[method-assign]
                app_manager.AppManager._instance = manager
                for (names, theirs), (_, ours) in zip(saved, self._lent, strict=False):
                    for name in ours.keys() - theirs.keys():
                        names.pop(name, None)
                    names.update(theirs)
                self.modules.hide()
                tasks.ACTIVE.pop()

    def run(self, given: Input) -> None:
        """Inside `entered`. What comes of it is left in `sent` and `events`."""
        self.sent, self.events, self.errors = [], [], []
        self._allow(MOST_SECONDS)
        self.modules.hide()
        self.modules.show()
        self.scheduler.begin()
        getattr(self, f"take_{given[0]}")(*given[1:])
        self.scheduler.settle()

    def take_start(self) -> None:
        """The threads that were spawned in loading now run."""

    def take_connection(self, switch: str) -> None:
        self.datapaths[switch] = Datapath(switch, len(self.datapaths), self)
        self.take_message(switch, wire.build(self.version, "hello"))

    def take_message(self, switch: str, data: bytes, edit: Callable[[Any], None] | None = None) -> None:
        datapath = self.datapaths[switch]
        if (message := parse(datapath, data)) is None:
            self.doubt(f"os-ken can't read a {wire.kind_of(data).replace('_', '-')} from {switch}")
            return
        if edit is not None:
            edit(message)
        datapath.deliver(message, (EPOCH + self.scheduler.timeline.now) / SECOND, self._guarded)

    def take_timer(self, place: int) -> None:
        self.scheduler.fire(place)

    def take_timers(self) -> None:
        """Each that is set, once."""
        scheduler, tasks = self.scheduler, self.scheduler.timeline.tasks
        allowed = [one for one in scheduler.timers(self._layout.scenario.timers) if one.allowed]
        for task in [tasks[one.place] for one in sorted(allowed, key=lambda one: one.due)]:
            if task in tasks and task.due is not None:
                scheduler.fire(tasks.index(task))
                scheduler.settle()

    def take_both(self, *inputs: Input) -> None:
        for given in inputs:
            getattr(self, f"take_{given[0]}")(*given[1:])
            self.scheduler.settle()

    def take_warm(self) -> None:
        self.scheduler.forget_wakes()

    def take_call(self, number: int) -> None:
        step = self._layout.scenario.steps[number]
        assert isinstance(step, Call)
        self.scheduler.start(Task([(self._method(step.method), deepcopy(tuple(step.args)), {})]))

    def post(self, switch: str, message: Any) -> None:
        self.sent.append((switch, message))

    def doubt(self, cause: str) -> None:
        self.events.append(Undecided(CONTROLLER, cause))

    def _load(self) -> None:
        scenario = self._layout.scenario
        self._manager = app_manager.AppManager._instance = app_manager.AppManager()
        doing = "imported"
        try:
            main = self.modules.load_main()
            doing = "started"
            plan = loading.plan(main, scenario, self.modules, self._required)
            self.version, self.libraries = plan.version, plan.libraries
            self._versions.intersection_update({plan.version})
            for module in plan.libraries:  # os-ken's own services, such as stplib, get our clock too
                names = vars(sys.modules[module])
                clocks = [
                    key for key in ("time", "datetime", "random") if names.get(key, 0) is sys.modules[key]
                ]
                self._lent.append((names, {key: STAND_INS[key] for key in clocks}))
            self.apps = loading.instantiate(self._manager, plan, self._layout.topology)
        except (Exception, SystemExit) as error:
            if isinstance(error, InputError):
                raise
            text, place, _ = self._explain(error)
            raise InputError(f"it can't be {doing}: {text}", place) from None
        for step in scenario.steps:
            if isinstance(step, Call):
                self._method(step.method)

    def _method(self, name: str) -> Any:
        owner, _, method = name.rpartition(".")
        for app in self.apps:
            if owner in ("", type(app).__name__) and callable(getattr(app, method, None)):
                return getattr(app, method)
        known = [one for app in self.apps for one in dir(app)]
        raise InputError(
            f'the scenario calls "{name}", but the app has no such method{suggest(method, known)}'
        )

    def _require(self, name: str, api_style: bool = False) -> None:
        self._required.append(name)

    def _allow(self, seconds: float) -> None:
        if _is_main_thread():  # no other gets signals
            self._seconds = seconds
            signal.setitimer(signal.ITIMER_VIRTUAL, seconds)

    def _overrun(self, number: int, frame: Any) -> None:
        frames = [one for one in traceback.extract_stack(frame) if Path(one.filename) in self.modules.files]
        where = (
            f" in {frames[-1].name} ({Path(frames[-1].filename).name}:{frames[-1].lineno})" if frames else ""
        )
        self.scheduler.abort(f"it has computed for {self._seconds:g} s{where} without returning or sleeping")

    def _guarded(self, handler: Any, event: Any) -> None:
        try:
            handler(event)
        except Exception as error:
            self._crashed(handler, error)

    def _crashed(self, function: Any, error: BaseException) -> None:
        self.errors.append(error)
        if not self.rehearsing:
            text, place, trace = self._explain(error)
            name = getattr(function, "__qualname__", type(function).__qualname__)
            self.events.append(Crashed(name, text, Path(place).name, trace))

    def _explain(self, error: BaseException) -> tuple[str, str, str]:
        """An exception's text, its innermost place in the app's own files, and its traceback."""
        frames = [one for one in traceback.extract_tb(error.__traceback__) if not is_ours(one.filename)]
        own = [one for one in frames if Path(one.filename) in self.modules.files] or frames
        place = f"{own[-1].filename}:{own[-1].lineno}" if own else ""
        text = traceback.format_exception_only(error)[-1].strip()
        if isinstance(error, SyntaxError) and error.filename:
            place = f"{error.filename}:{error.lineno or 1}"
        text = _ADDRESS.sub("", text)
        return (
            text,
            place,
            "".join(["Traceback (most recent call last):\n", *traceback.format_list(frames), text]),
        )


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
