"""Holds an export and the host's answers to the published schemas, with outside validators."""

import base64
import copy
import json
import sys
from pathlib import Path
from typing import Any

import openapi_spec_validator
from jsonschema import Draft202012Validator

GONE = object()


def load(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def parts_of(token: str) -> list[Any]:
    return [json.loads(base64.urlsafe_b64decode(part + "==")) for part in token.split(".")[:2]]


def edited(value: Any, pointer: str, new: Any) -> Any:
    value = holder = copy.deepcopy(value)
    *path, last = [int(step) if step.isdigit() else step for step in pointer.split("/")]
    for step in path:
        holder = holder[step]
    if new is GONE:
        del holder[last]
    else:
        holder[last] = new
    return value


def refuses(validator: Draft202012Validator, value: Any, edits: list[tuple[str, Any]]) -> None:
    validator.validate(value)
    for pointer, new in edits:
        assert not validator.is_valid(edited(value, pointer, new)), f"{pointer} may be {new}"


def check_export(schemas: dict[str, Draft202012Validator], export: Path) -> int:
    lines = (export / "log.jsonl").read_bytes().splitlines()
    entries = [json.loads(line) for line in lines]
    by_type = {entry["payload"]["event_type"]: entry for entry in entries}
    for entry in entries:
        schemas["entry"].validate(entry)
    for entry in by_type.values():
        assert not schemas["entry"].is_valid(edited(entry, "payload/record", {"other": 1}))
    refuses(
        schemas["entry"],
        by_type["HEM_TRIGGERED"],
        [
            ("sequence", -1),
            ("chain_hash", "sha256:00"),
            ("timestamp", "yesterday"),
            ("payload", GONE),
            ("expired_by", 3),
            ("payload/event_type", "HEM_RESOLVED"),
            ("payload/event_type", "UNHEARD_OF"),
            ("payload/record/trigger_class", 11),
            ("payload/record/hem_id", None),
            ("payload/record/extra", 1),
            ("payload/record/kernel_signature", GONE),
            ("payload/record/kernel_signature/signature", "AAAA"),
        ],
    )
    edits = [("payload/record/results/0", {"won": {}})]
    refuses(schemas["entry"], by_type["REQUEST_PROCESSED"], edits)

    sars = [load(path) for path in (export / "sars").iterdir()]
    assert sars
    for sar in sars:
        edits = [("kernel_signature", GONE), ("close_reason", "BORED"), ("agent_id", "<b>")]
        refuses(schemas["sar"], sar, edits)
    package = load(export / "package.json")
    refuses(schemas["package"], package, [("audit_alert_records/0/alert_severity", "MILD")])
    schemas["trust"].validate(load(export / "trust.json"))
    return len(entries)


def check_exchange(document: Any, seen: Any) -> None:
    def validator(schema: Any) -> Draft202012Validator:
        return Draft202012Validator({**schema, "components": document["components"]})

    def named(name: str) -> Draft202012Validator:
        return validator({"$ref": f"#/components/schemas/{name}"})

    def check_token(schema: Any, token: str) -> None:
        validator(schema).validate(token)
        validator(schema["contentSchema"]).validate(parts_of(token))

    operation = document["paths"][seen["path"]]["post" if seen["request"] else "get"]
    response = operation["responses"][str(seen["status"])]
    if "$ref" in response:
        response = document["components"]["responses"][response["$ref"].rsplit("/")[-1]]
    media_type = seen["type"].split(";")[0]
    schema = response["content"][media_type]["schema"]
    body = json.loads(seen["body"]) if media_type.endswith("json") else seen["body"]
    validator(schema).validate(body)

    if seen["status"] != 200:
        refuses(validator(schema), body, [("code", "REQUEST_TOO_LARGE"), ("detail", GONE)])
    if seen["path"] == "/v1/attestation":
        check_token(schema["properties"]["result"], body["result"])
    if seen["path"] == "/v1/ssf/poll":
        assert body["sets"]
        for token in body["sets"].values():
            check_token(schema["properties"]["sets"]["additionalProperties"], token)
    if seen["path"] == "/v1/requests":
        sent_as, token = seen["request"]
        check_token(operation["requestBody"]["content"][sent_as]["schema"], token)
        edits: list[tuple[str, Any]] = [
            ("operations", []),
            ("operations/0", {"launch": {}}),
            ("operations/0/list_recoveries", {}),
            ("aud", GONE),
        ]
        refuses(named("Request"), parts_of(token)[1], edits)
        if "acknowledgement" in body:
            edits = [("kernel_signature", GONE), ("results/0", {"created": {}})]
            refuses(named("Acknowledgement"), body["acknowledgement"], edits)
        if body.get("rows"):
            assert not named("Answer").is_valid(edited(body, "rows/0", [{"entry": 1}]))


def main() -> None:
    given = load(Path(sys.argv[1]))
    if "exchanges" in given:
        for seen in given["exchanges"]:
            check_exchange(given["openapi"], seen)
        print(json.dumps(sorted({seen["status"] for seen in given["exchanges"]})))
        return
    openapi_spec_validator.validate(given["openapi"])
    schemas = {
        path.name.removesuffix(".schema.json"): Draft202012Validator(load(path))
        for path in Path(given["schemas"]).iterdir()
    }
    # Between them they hold nearly every definition.
    for name in ["package", "request"]:
        Draft202012Validator.check_schema(schemas[name].schema)
    print(check_export(schemas, Path(given["export"])))


if __name__ == "__main__":
    main()
