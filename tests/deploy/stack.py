"""Runs the services of docker-compose.yml as plain processes, with their own commands and files.

Only places change: a path in a container becomes one in the workspace, and an address becomes a free port on
loopback. Prometheus also scrapes more often, to keep the test short.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from ruamel.yaml import YAML

from tests.support import ROOT, free_ports

COMPOSE = YAML(typ="safe").load(ROOT / "docker-compose.yml")
SERVICES = COMPOSE["services"]


class Stack:
    def __init__(self, workspace, *programs):
        """`programs` stand in for what the images have."""
        self._workspace = workspace
        self.ports = dict(zip((6633, 6653, 9653, 9302, 9090), free_ports(5), strict=True))
        folders = [Path(sys.executable).parent, *(Path(program).parent for program in programs)]
        self._folders = [str(folder) for folder in folders]
        self.processes = {}

    def start(self, name):
        service = SERVICES[name]
        for source, _ in _mounts(service):
            self._mount(name, source)
        entrypoint = [name] if service["command"][0].startswith("-") else []  # Prometheus's image has one
        command = [*entrypoint, *(self._localise(name, word) for word in service["command"])]
        self.processes[name] = self._workspace.start(name, *command, env=self._environment(name, command[0]))
        return self.processes[name]

    def execute(self, name, *command):
        """What `docker compose exec` does. Returns the output."""
        words = [self._localise(name, word) for word in command]
        env = self._environment(name, words[0])
        return subprocess.run(words, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout

    def wait_for(self, condition, what):
        def checked():
            for name, process in self.processes.items():
                if name != "token":
                    process.check()
            return condition()

        return self.processes["veriproxy"].wait_for(checked, what, timeout=90)

    def _environment(self, name, program):
        given = SERVICES[name].get("environment", {})
        own = [folder for folder in self._folders if shutil.which(program, path=folder)]
        path = ":".join([*own, *self._folders, "/usr/bin", "/bin"])
        return {"PATH": path} | {key: self._localise(name, value) for key, value in given.items()}

    def _place(self, source):
        return self._workspace.path / source.strip("./").replace("/", "-")

    def _mount(self, name, source):
        place = self._place(source)
        place.mkdir(exist_ok=True)
        for file in (ROOT / source).iterdir() if source.startswith("./") else ():
            # Each service reads its own file of a shared folder, and sees only its own mounts.
            if name in file.stem or name == Path(source).name:
                (place / file.name).write_text(self._localise(name, file.read_text()))

    def _localise(self, name, text):
        places = {target: self._place(source) for source, target in _mounts(SERVICES[name])}
        places["/tmp/ovs"] = self._workspace.path / "ovs"
        text = re.sub(rf"(?<![\w/])({'|'.join(places)})\b", lambda found: str(places[found[1]]), text)
        text = re.sub(rf"\b({'|'.join(SERVICES)})(?=:\d)|0\.0\.0\.0", "127.0.0.1", text)
        ports = "|".join(map(str, self.ports))
        text = re.sub(rf"(?:^|(?<=[:=]))({ports})\b", lambda found: str(self.ports[int(found[1])]), text)
        return text.replace("_interval: 5s", "_interval: 1s")


def _mounts(service):
    return [volume.split(":")[:2] for volume in service.get("volumes", ())]
