"""What the proxy makes of a configuration before it touches a socket: settings, TLS contexts and limits."""

import ssl
from dataclasses import dataclass

from veriproxy.errors import InputError
from veriproxy.formats.addresses import Address
from veriproxy.formats.config import Config, OverBudget
from veriproxy.openflow.settings import Limits, Settings
from veriproxy.proxy.admission import AllowList
from veriproxy.proxy.certificates import context_for
from veriproxy.report.outlet import QUEUE_BYTES

CONNECTIONS = 10_000  # from switches, with those that are still opening


@dataclass(frozen=True, slots=True)
class Route:
    """A channel, with a context for each side that speaks TLS."""

    listen: Address
    controller: Address
    switch_tls: ssl.SSLContext | None
    controller_tls: ssl.SSLContext | None


@dataclass(frozen=True, slots=True)
class Setup:
    """A configuration whose certificates have been read."""

    config: Config
    settings: Settings
    routes: tuple[Route, ...]
    connections: int
    event_bytes: int
    warnings: tuple[str, ...]  # about certificates


def prepare(config: Config) -> Setup:
    """Raises InputError for a file that is missing or of no use. It binds and writes nothing."""
    if config.audit.mistake:
        raise config.audit.mistake
    warnings: list[str] = []
    routes = []
    for channel in config.channels:
        near, far, far_files = channel.listen, channel.controller, channel.controller_ssl.over(channel.ssl)
        near_tls = context_for(near, channel.ssl, True, warnings.append) if near.tls else None
        far_tls = context_for(far, far_files, False, warnings.append) if far.tls else None
        routes.append(Route(near, far, near_tls, far_tls))
    if not any(route.switch_tls for route in routes):
        for entry in config.allow or ():
            if entry.certificate or entry.fingerprint or entry.common_name:
                raise InputError("it asks for a certificate, but no channel listens with ssl:", entry.place)
    named = any(one.ssl.certificate or one.controller_ssl.ca_cert for one in config.channels)
    if named and not any(route.switch_tls or route.controller_tls for route in routes):
        warnings.append("certificates are configured, but no address starts with ssl:, so there is no TLS")
    limits = dict(config.limits)
    connections, event_bytes = limits.pop("connections", CONNECTIONS), limits.pop("event_bytes", QUEUE_BYTES)
    settings = Settings(
        hold_timeout=config.hold_timeout,
        budget=config.budget,
        forward_late=config.over_budget is OverBudget.FORWARD,
        tables=config.audit.tables,
        observe=config.observe,
        limits=Limits(**limits),
        admit=None if config.allow is None else AllowList(config.allow),
    )
    return Setup(config, settings, tuple(routes), connections, event_bytes, tuple(dict.fromkeys(warnings)))
