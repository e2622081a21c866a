"""Chooses the apps to run, with their contexts, services and OpenFlow version, and starts them."""

import inspect
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import get_dependent_services

from veriproxy.errors import InputError, suggest
from veriproxy.explore.world import wire
from veriproxy.explore.world.app.modules import Modules
from veriproxy.explore.world.app.services import Handshake
from veriproxy.explore.world.scenario import Scenario
from veriproxy.model.topology import Topology

_HANDSHAKE, _SWITCHES = "os_ken.controller.ofp_handler", "os_ken.topology.switches"
_VERSIONS = {"1.3": wire.OF13, "1.0": wire.OF10}
# Importing one of these asks for a service, but only the first time in a process.
_APIS = {"os_ken.topology.api": _SWITCHES, "os_ken.app.ofctl.api": "os_ken.app.ofctl.service"}
_QUIET = (_HANDSHAKE, _SWITCHES, "os_ken.controller.dpset")  # they use neither xids nor the clock


class Plan(NamedTuple):
    apps: list[Any]  # the file's classes
    services: list[Any]
    contexts: dict[str, Any]
    version: int
    libraries: list[str]  # the modules of any other installed services


def plan(main: ModuleType, scenario: Scenario, modules: Modules, required: list[str]) -> Plan:
    apps = _chosen(main, scenario.apps)
    names = [*required, *(service for api, service in _APIS.items() if api in modules.imported)]
    services: list[Any] = []
    contexts: dict[str, Any] = {}
    waiting = list(apps)
    for cls in waiting:
        for key, context in cls.context_iteritems():
            if contexts.setdefault(key, context) is not context:
                raise InputError(f'two of its apps give the context "{key}" different classes')
            waiting += [context] * (issubclass(context, OSKenApp) and context not in waiting)
        for name in [*names, *sorted(get_dependent_services(cls))]:
            module = modules.module(name)
            found = _defined_in(getattr(module, "_real", module))[:1]
            present = [*waiting, *contexts.values()]
            if found and not any(
                issubclass(one, found[0]) or one.__module__ == found[0].__module__ for one in present
            ):
                services += found
                waiting += found
    libraries = sorted({cls.__module__ for cls in waiting if not modules.owns(cls)} - set(_QUIET))
    services = [Handshake, *(_ours(cls) for cls in services if cls.__module__ != _HANDSHAKE)]
    contexts = {key: _ours(cls) for key, cls in contexts.items()}
    return Plan(apps, services, contexts, _version(waiting, scenario.openflow), libraries)


def instantiate(manager: Any, plan: Plan, topology: Topology) -> list[Any]:
    """Returns the instances of the file's classes."""
    manager.contexts_cls = plan.contexts
    manager.applications_cls = {
        f"{cls.__module__}.{cls.__name__}": cls for cls in (*plan.services, *plan.apps)
    }
    manager.instantiate_apps(**manager.create_contexts())
    if hasattr(service := manager.applications.get("switches"), "wiring"):
        ids = topology.switches
        service.link_discovery = False
        service.wiring = tuple(
            (ids[one.source.switch], one.source.number, ids[one.target.switch], one.target.number)
            for one in topology.links
        )
    return [next(app for app in manager.applications.values() if type(app) is cls) for cls in plan.apps]


def _ours(cls: Any) -> Any:
    """The topology service is imported only for an app that has imported os-ken's."""
    if (cls.__module__, cls.__name__) != (_SWITCHES, "Switches"):
        return cls
    return import_module("veriproxy.explore.world.app.links").Switches


def _defined_in(module: ModuleType) -> list[Any]:
    classes = dict.fromkeys(one for one in vars(module).values() if inspect.isclass(one))
    return [one for one in classes if issubclass(one, OSKenApp) and one.__module__ == module.__name__]


def _chosen(main: ModuleType, names: tuple[str, ...]) -> list[Any]:
    """Unless they are named: each that the file defines, but for another's base class or context."""
    known = {
        name: one for name, one in vars(main).items() if inspect.isclass(one) and issubclass(one, OSKenApp)
    }
    for name in names:
        if name not in known:
            raise InputError(f'it has no app named "{name}"{suggest(name, known)}')
    if names:
        return [known[name] for name in dict.fromkeys(names)]
    defined = _defined_in(main)
    used = {other for cls in defined for other in (*cls.__mro__[1:], *cls._CONTEXTS.values())}
    if not defined:
        raise InputError("it defines no app: expected a subclass of OSKenApp or RyuApp")
    return [cls for cls in defined if cls not in used]


def _version(classes: list[Any], wanted: str | None) -> int:
    for name, number in _VERSIONS.items():
        if wanted in (None, name) and all(number in (cls.OFP_VERSIONS or [number]) for cls in classes):
            return number
    spoken = "; ".join(
        f"{cls.__name__} has {', '.join(f'1.{number - 1}' for number in cls.OFP_VERSIONS)}"
        for cls in classes
        if cls.OFP_VERSIONS
    )
    raise InputError(f"the switches speak OpenFlow {wanted or '1.0 or 1.3'}, but in OFP_VERSIONS {spoken}")
