"""One switch: its entries, and what BMv2's simple_switch does around the two pipelines."""

import random

from tests.p4.target.tables import Table, number

_INGRESS_CLONE, _EGRESS_CLONE, _RECIRCULATED, _REPLICATED, _RESUBMITTED = 1, 2, 4, 5, 6
_PASSES = 64  # of one packet through one switch; BMv2 would go on for ever
_STANDARD = (
    "ingress_port",
    "egress_spec",
    "egress_port",
    "mcast_grp",
    "egress_rid",
    "instance_type",
    "packet_length",
)


class Switch:
    def __init__(self, name, program=None):
        self.name, self.drop_port, self.cpu_port = name, 511, 255
        self.random = random.Random(name)
        self.p4info = None  # the text of the file, for the P4Runtime server
        self.to_cpu = None  # called with each frame that leaves by the CPU's port
        self.on_digest = None  # called with a learn list's name and values
        # Standard metadata that a real switch measures, as {"deq_qdepth": 3}. The rest is zero.
        self.measured = {}
        self.install(program)

    def install(self, program):
        """Starts afresh with this program. With None, the switch drops everything."""
        self.program = program
        self.tables = {name: Table(program, each) for name, each in program.tables.items()} if program else {}
        self.multicast = {}  # group: [(port, instance)]
        self.sessions = {}  # clone session: [(port, instance)]
        self.members = {}  # (profile, member): (action, parameters)
        self.groups = {}  # (profile, group): [member]
        self.registers, self.requests = {}, {}
        self.hits = []  # (table, entry) for each lookup of the last packet; a miss gives the default entry
        if program:
            self._slots = tuple(map(program.standard, _STANDARD))

    def load(self, runtime):
        """Writes what a runtime file of the tutorials holds."""
        for entry in runtime.get("table_entries", []):
            self.write(entry)
        for group in runtime.get("multicast_group_entries", []):
            self.multicast[group["multicast_group_id"]] = _replicas(group)
        for session in runtime.get("clone_session_entries", []):
            self.sessions[session["clone_session_id"]] = _replicas(session)

    def write(self, entry):
        """Adds or replaces an item of `table_entries`."""
        table, action = self.tables[entry["table"]], entry["action_name"]
        parameters = [number(entry["action_params"][name]) for name in table.actions[action]]
        made = table.entry(entry.get("match", {}), action, parameters, entry.get("priority", 0))
        if entry.get("default_action"):
            table.default = made
        else:
            table.put(made)

    def delete(self, entry):
        table = self.tables[entry["table"]]
        table.remove(table.entry(entry.get("match", {}), priority=entry.get("priority", 0)))

    def resolve(self, profile, entry, choice):
        """The action and parameters behind an entry of an indirect table."""
        if entry.action == "member":
            return self.members[profile, entry.parameters[0]]
        if entry.action == "group":
            calls = [self.members[profile, member] for member in self.groups[profile, entry.parameters[0]]]
        else:
            calls = entry.parameters if entry.action == "set" else [(entry.action, entry.parameters)]
        return calls[choice % len(calls)] if calls else (None, ())

    def process(self, port, frame):
        """The (port, frame) pairs that leave."""
        self.hits, self._passes, out = [], 0, []
        if self.program:
            self._ingress(self._fresh(port, frame), frame, out)
        return out

    def _fresh(self, port, frame):
        f = [*self.program.blank, len(frame)]
        f[self._slots[0]], f[self._slots[6]] = port, len(frame)
        for name, value in self.measured.items():
            f[self.program.standard(name)] = value
        return f

    def _ingress(self, f, frame, out):
        program = self.program
        ingress_port, egress_spec, _, mcast_grp, _, instance_type, _ = self._slots
        port = f[ingress_port]
        payload = program.parse(f, frame, self)
        program.ingress(f, self)
        requests = self.requests
        if requests:
            self.requests = {}
            if "digest" in requests and self.on_digest:
                [learn] = [
                    each for each in program.json["learn_lists"] if each["id"] == requests["digest"][1]
                ]
                self.on_digest(
                    learn["name"], [f[program.layout.slot(*each["value"])] for each in learn["elements"]]
                )
            if "clone" in requests:
                copy = self._fresh(port, frame)
                rest = program.parse(copy, frame, self)
                self._keep(f, copy, requests["clone"][1:], _INGRESS_CLONE)
                self._replicate(copy, rest, self.sessions.get(requests["clone"][0], ()), out)
            if "resubmit" in requests:
                self._again(f, frame, requests["resubmit"], _RESUBMITTED, out)
                return
        if f[mcast_grp]:
            f[instance_type] = _REPLICATED
            self._replicate(f, payload, self.multicast.get(f[mcast_grp], ()), out)
        elif f[egress_spec] != self.drop_port:
            f[instance_type] = 0
            if "truncate" in requests:
                self.requests["truncate"] = requests["truncate"]
            self._egress(f, payload, f[egress_spec], out)

    def _replicate(self, f, payload, replicas, out):
        for port, instance in replicas:
            copy = f.copy()
            copy[self._slots[4]] = instance
            self._egress(copy, payload, port, out)

    def _egress(self, f, payload, port, out):
        program = self.program
        _, egress_spec, egress_port, _, _, _, packet_length = self._slots
        f[egress_port], f[packet_length] = port, f[-1]
        f[egress_spec] = (self.drop_port + 1) % 512
        program.egress(f, self)
        requests = self.requests
        if requests:
            self.requests = {}
            if "clone" in requests and self._another_pass():
                copy = f.copy()
                for header in program.layout.headers.values():
                    if header.metadata:
                        copy[header.start : header.end] = program.blank[header.start : header.end]
                self._keep(f, copy, requests["clone"][1:], _EGRESS_CLONE)
                self._replicate(copy, payload, self.sessions.get(requests["clone"][0], ()), out)
        if f[egress_spec] == self.drop_port:
            return
        frame = program.deparse(f, payload)
        if "recirculate" in requests:
            self._again(f, frame, requests["recirculate"], _RECIRCULATED, out)
        else:
            out.append((port, frame[: requests["truncate"][0]] if "truncate" in requests else frame))

    def _again(self, f, frame, field_list, kind, out):
        if self._another_pass():
            copy = self._fresh(0, frame)
            self._keep(f, copy, field_list, kind)
            self._ingress(copy, frame, out)

    def _another_pass(self):
        self._passes += 1
        return self._passes < _PASSES

    def _keep(self, f, copy, field_list, kind):
        for each in self.program.json.get("field_lists", []):
            if each["id"] in field_list:
                for element in each["elements"]:
                    slot = self.program.layout.slot(*element["value"])
                    copy[slot] = f[slot]
        copy[self._slots[5]] = kind


def _replicas(entry):
    return [(replica["egress_port"], replica["instance"]) for replica in entry["replicas"]]
