"""usage: compare.py OLD.json NEW.json

Lists what a program could rely on in a library, from rustdoc's JSON, and fails unless all that
held for the old one holds for the new. It errs on the strict side: a signature must stay as it is,
even where a wider one would break nobody.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = Any
# No stable program can name these.
UNSTABLE_TRAITS = ("Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin")


def parts(item: Json) -> tuple[str, Json]:
    """Return an item's kind, and the details of that kind."""
    [(kind, details)] = item["inner"].items()
    return kind, details


class Interface:
    """A crate's public items. A type goes by a path that it had `before`, if it still has one."""

    def __init__(self, file: Path, before: "Interface | None" = None) -> None:
        self.crate = json.loads(file.read_text(encoding="utf-8"))
        root = self.item(self.crate["root"])
        self.exports = dict(self.walk(root["name"], root))
        known = before.exports if before else {}
        ranked = sorted(
            self.exports, key=lambda path: (path not in known, path), reverse=True
        )
        self.names = {self.exports[path]["id"]: path for path in ranked}

    def item(self, number: int | None) -> Json:
        return self.crate["index"].get(str(number))

    def walk(self, path: str, owner: Json) -> Iterator[tuple[str, Json]]:
        """Yield each path under a module. A re-export from another crate stands for itself."""
        details = parts(owner)[1]
        for item in map(self.item, details.get("items", details.get("variants"))):
            kind, use = parts(item)
            name, target = item["name"], item
            if kind == "use":
                name, target = use["name"], self.item(use["id"]) or item
                if use["is_glob"] and target is not item:
                    yield from self.walk(path, target)
                    continue
            # A module and a function may share a name.
            if parts(target)[0] == "module":
                yield f"{path}::{name}::", target
                yield from self.walk(f"{path}::{name}", target)
            else:
                yield f"{path}::{name}", target

    def name(self, number: int) -> str:
        if number in self.names:
            return self.names[number]
        summary = self.crate["paths"].get(str(number), {"crate_id": 0, "path": ["?"]})
        path = summary["path"]
        return str(f"{path[0]}::{path[-1]}" if summary["crate_id"] else path[-1])

    def show(self, value: Json) -> str:
        """Spell out a type, a signature or bounds, without the numbers of one run of rustdoc."""
        if isinstance(value, list):
            return "(" + ", ".join(map(self.show, value)) + ")"
        if not isinstance(value, dict):
            return str(value)
        if "id" in value and "args" in value:
            return self.name(value["id"]) + self.show(value["args"] or {})
        if "is_c_variadic" in value:
            # Of the arguments' names, only `self` matters to a caller.
            inputs = [[name, t] if name == "self" else t for name, t in value["inputs"]]
            return f"{self.show(inputs)} -> {self.show(value['output'])}"
        shown = (
            (key, self.show(inner)) for key, inner in sorted(value.items()) if inner
        )
        return " ".join(
            text
            if key in ("resolved_path", "primitive", "generic")
            else f"{key}[{text}]"
            for key, text in shown
        )

    def facts(self) -> set[str]:
        return {
            fact for path, item in self.exports.items() for fact in self.of(path, item)
        }

    def of(self, path: str, item: Json) -> Iterator[str]:
        kind, details = parts(item)
        if kind == "struct_field":
            yield f"{path} is a field of type {self.show(details)}"
            return
        keys = (
            "generics",
            "sig",
            "type",
            "bounds",
            "source",
            "is_unsafe",
            "is_mutable",
        )
        outline = (
            {key: details.get(key) for key in keys} if isinstance(details, dict) else {}
        )
        if kind == "function":
            outline |= details["header"] | {"is_const": None, "abi": None}
            if details["header"]["is_const"]:
                yield f"{path} is const"
        yield f"{path} is a {kind} {self.show(outline)}".rstrip()
        if kind in ("struct", "variant", "enum"):
            yield from self.of_data(path, item)
        if kind == "trait":
            yield from self.of_trait(path, details)
        if kind in ("struct", "enum", "trait"):
            for block in details.get("impls", details.get("implementations")):
                yield from self.of_impl(path, parts(self.item(block))[1])

    def of_data(self, path: str, item: Json) -> Iterator[str]:
        kind, details = parts(item)
        if kind == "enum":
            form, numbers, hidden = (
                "enum",
                details["variants"],
                details["has_stripped_variants"],
            )
        elif isinstance(details["kind"], str):
            form, numbers, hidden = "unit", [], False
        elif "tuple" in details["kind"]:
            form, numbers = "tuple", details["kind"]["tuple"]
            hidden = None in numbers
        else:
            [fields] = details["kind"].values()
            form, numbers, hidden = (
                "record",
                fields["fields"],
                fields["has_stripped_fields"],
            )
        members = {
            member["name"]: member for member in map(self.item, numbers) if member
        }
        for name, member in members.items():
            yield from self.of(f"{path}::{name}", member)
        if hidden or "non_exhaustive" in item["attrs"]:
            return
        yield f"{path} can be built and matched as the {form} of exactly {sorted(members)}"
        if kind == "enum" and all(
            parts(v)[1]["kind"] == "plain" for v in members.values()
        ):
            order = [[name, parts(v)[1]["discriminant"]] for name, v in members.items()]
            yield f"{path} casts to numbers in the order {self.show(order)}"

    def of_trait(self, path: str, details: Json) -> Iterator[str]:
        required = []
        for member in map(self.item, details["items"]):
            yield from self.of(f"{path}::{member['name']}", member)
            kind, inner = parts(member)
            if not inner[
                {"function": "has_body", "assoc_const": "value"}.get(kind, "type")
            ]:
                required.append(member["name"])
        yield f"{path} can be implemented with just {sorted(required)}"
        if details["is_dyn_compatible"]:
            yield f"{path} can be used with dyn"

    def of_impl(self, path: str, block: Json) -> Iterator[str]:
        if block["blanket_impl"] or block["is_negative"]:
            return
        members = list(map(self.item, block["items"]))
        subject = self.show([block["for"], block["generics"]])
        if not block["trait"]:
            for member in members:
                yield from self.of(f"{path}::{member['name']} in {subject}", member)
        elif not (trait := self.show(block["trait"])).endswith(UNSTABLE_TRAITS):
            types = sorted(
                self.show(m["inner"]) for m in members if "assoc_type" in m["inner"]
            )
            yield f"{path} has impl {trait} for {subject} {' '.join(types)}".rstrip()


def compare(old_file: Path, new_file: Path) -> tuple[set[str], set[str]]:
    """Return the old library's facts, and those of them that no longer hold."""
    old = Interface(old_file)
    promised = old.facts()
    return promised, promised - Interface(new_file, before=old).facts()


def main() -> int:
    old, new = map(Path, sys.argv[1:])
    promised, broken = compare(old, new)
    for fact in sorted(broken):
        print(f"no longer true: {fact}")
    print(
        f"{len(promised) - len(broken)} of {len(promised)} facts of {old.stem}'s interface hold"
    )
    return 1 if broken or not promised else 0


if __name__ == "__main__":
    sys.exit(main())
