"""The keys of veriproxy.yaml and their types, and pydantic's complaints in plain words."""

from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from veriproxy.errors import InputError, suggest
from veriproxy.formats.document import Document, KeyPath
from veriproxy.formats.text import excerpt

DEFAULT_SETTLE = 1.0  # seconds
DEFAULT_HOLD_TIMEOUT = 1.0  # seconds
DEFAULT_BUDGET = 1.0  # seconds
DEFAULT_DEVICE_TIMEOUT = 10.0  # seconds

Word = Annotated[str, BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)]
_ANSWERS = {"on": True, "yes": True, "off": False, "no": False}
Toggle = Annotated[bool, BeforeValidator(lambda value: _ANSWERS.get(str(value).lower(), value))]
Name = Annotated[str, Field(min_length=1)]
Limit = Annotated[int, Field(ge=1, le=2**48)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)
    shorthand: ClassVar[tuple[type, str] | None] = None  # a bare value of this type stands for this key
    strict_keys: ClassVar[tuple[str, ...]] = ()  # these can't be left empty

    @model_validator(mode="before")
    @classmethod
    def _spell_out(cls, data: object) -> object:
        if cls.shorthand and isinstance(data, cls.shorthand[0]):
            return {cls.shorthand[1]: data}
        if isinstance(data, dict):  # a known key with nothing after it is as good as absent
            data = {k: "" if v is None and k in cls.strict_keys else v for k, v in data.items()}
            return {k: v for k, v in data.items() if v is not None or k not in _keys(cls)}
        return data


class PemFiles(_Section):
    private_key: Name | None = None
    certificate: Name | None = None
    ca_cert: Name | None = None


class SslEntry(PemFiles):
    controller: PemFiles = Field(default_factory=PemFiles)


class ChannelEntry(_Section):
    listen: str | None = None
    controller: str | None = None
    ssl: SslEntry = Field(default_factory=SslEntry)


class P4SslEntry(PemFiles):
    device: PemFiles = Field(default_factory=PemFiles)


class DeviceEntry(_Section):
    shorthand = (str, "address")
    address: Name
    id: int | None = Field(default=None, ge=0, le=2**64 - 1)
    listen: Name | None = None
    server_name: Name | None = None


class P4RuntimeEntry(_Section):
    listen: Name | None = None
    devices: dict[str, DeviceEntry] = {}
    timeout: float = Field(default=DEFAULT_DEVICE_TIMEOUT, gt=0, le=3600, allow_inf_nan=False)
    ssl: P4SslEntry = Field(default_factory=P4SslEntry)


class AllowEntry(_Section):
    shorthand = (str, "switch")
    switch: Name
    # An empty value is an error here. Taken as absent, it would let in any certificate.
    strict_keys = ("certificate", "fingerprint", "common_name")
    certificate: Name | None = None
    fingerprint: Name | None = None
    common_name: Name | None = None


class LimitsEntry(_Section):
    rules: Limit | None = None
    bundle_bytes: Limit | None = None
    held: Limit | None = None
    connections: Limit | None = None
    event_bytes: Limit | None = None


class LinkEntry(_Section):
    shorthand = (list, "ports")
    ports: list[str]
    one_way: bool = False
    kind: Word = "auto"


class HostEntry(_Section):
    shorthand = (str, "at")
    at: str
    ip: str | None = None
    mac: str | None = None
    vlan: int | None = Field(default=None, ge=0, le=4095)


class InvariantEntry(_Section):
    model_config = ConfigDict(extra="allow")  # the check's options, which the Verifier validates
    shorthand = (str, "check")
    check: str = Field(min_length=1)
    name: str = ""
    action: Word = "alarm"
    block_uncertain: bool = False
    on_error: Word | None = None


class ConfigFile(_Section):
    strict_keys = ("allow",)  # a list whose entries are all commented out must not let every switch in
    channels: list[ChannelEntry] | None = None
    http: Any = None
    http_token_file: Name | None = None
    events: str | None = Field(default=None, min_length=1)
    switches: dict[str, str | None] = {}
    links: list[LinkEntry] = []
    discover_links: Toggle = True
    hosts: dict[str, HostEntry] = {}
    plugins: list[str] = []
    invariants: list[InvariantEntry] | None = None
    on_error: Word = "alarm"
    settle: float = Field(default=DEFAULT_SETTLE, ge=0, le=3600, allow_inf_nan=False)
    hold_timeout: float = Field(default=DEFAULT_HOLD_TIMEOUT, gt=0, le=60, allow_inf_nan=False)
    vlan_limit: int = Field(default=1, ge=1, le=2)
    table_miss: Any = None  # a word, or a word for each switch
    audit: Any = None
    explore: Any = None  # read by the explorer
    ssl: SslEntry = Field(default_factory=SslEntry)
    allow: list[AllowEntry] | None = None
    budget: float = Field(default=DEFAULT_BUDGET, gt=0, le=3600, allow_inf_nan=False)
    over_budget: Word = "forward"
    limits: LimitsEntry = Field(default_factory=LimitsEntry)
    observe: Toggle = False
    p4runtime: P4RuntimeEntry = Field(default_factory=P4RuntimeEntry)


_SECTIONS: dict[str | int, type[_Section]] = {
    "channels": ChannelEntry,
    "links": LinkEntry,
    "hosts": HostEntry,
    "ssl": SslEntry,
    "controller": PemFiles,
    "allow": AllowEntry,
    "limits": LimitsEntry,
}
_EXPECTED = {
    "string_type": "text",
    "string_too_short": "a name",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a number",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a mapping (key: value)",
    "model_type": "a mapping (key: value)",
    "greater_than": "more than {gt:g}",
    "greater_than_equal": "at least {ge:g}",
    "less_than_equal": "at most {le:g}",
}


def validate(document: Document) -> ConfigFile:
    """The document's content, or InputError for the first thing that is wrong with its shape."""
    try:
        return ConfigFile.model_validate({} if document.data is None else document.data)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the better report.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    keys: KeyPath = error["loc"]
    if error["type"] == "extra_forbidden":
        known = _keys(_section(keys[:-1]))
        cause = "unknown key" + (suggest(str(keys[-1]).lower(), known) or f" (use {', '.join(known)})")
    elif error["type"] == "missing":
        keys, cause = keys[:-1], f'the key "{keys[-1]}" is missing'
    elif error["type"] in _EXPECTED:
        expected = _EXPECTED[error["type"]].format(**error.get("ctx", {}))
        cause = f"expected {expected}, not {describe(error['input'])}"
    else:
        cause = error["msg"]
    raise InputError(cause, document.place(keys))


def describe(value: object) -> str:
    """A YAML value, for a message."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a mapping"
    if value in (None, ""):
        return "an empty value"
    return excerpt(value) if isinstance(value, str) else str(value).lower()[:60]


def _section(keys: KeyPath) -> type[_Section]:
    """The one that these keys lead to. Under `hosts`, a key is a user's name."""
    if not keys:
        return ConfigFile
    if keys[0] == "p4runtime":
        return DeviceEntry if "devices" in keys else (P4RuntimeEntry, P4SslEntry, PemFiles)[len(keys) - 1]
    return _SECTIONS[keys[-1] if "ssl" in keys and keys[0] != "hosts" else keys[0]]


def _keys(section: type[_Section]) -> list[str]:
    return list(section.model_fields)
