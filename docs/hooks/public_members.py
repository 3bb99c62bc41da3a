"""A Griffe extension: the reference shows only a class's public members, and its defaults in short."""

import json
import re
from collections import defaultdict
from pathlib import Path

import griffe

# An options object with all its settings spelt out, one of which may be such an object too.
_OPTIONS = re.compile(r"([A-Z]\w+)\((?:[^()]|\([^()]*\))*\)")


class PublicMembers(griffe.Extension):
    def __init__(self):
        listed = json.loads((Path(__file__).parents[2] / "tests/public_api.json").read_text())
        self.members = defaultdict(set)
        for key, entries in listed.items():
            kind, _, name = key.partition(" ")
            if kind == "members":
                self.members[name.rpartition(".")[2]] = set(entries)

    def on_class_members(self, *, cls, **context):
        for name, member in list(cls.members.items()):
            # The class's own docstring describes its fields.
            is_field = member.is_alias or (member.is_attribute and "property" not in member.labels)
            if name != "__init__" and (is_field or name not in self.members[cls.name]):
                cls.del_member(name)

    def on_function_instance(self, *, func, **context):
        for parameter in func.parameters:
            if isinstance(parameter.default, str):
                parameter.default = _OPTIONS.sub(r"\1()", parameter.default)
