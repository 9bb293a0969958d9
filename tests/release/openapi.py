"""The facts of an OpenAPI document: a request may only get freer, and a reply only stricter."""

import json
import math
import re

from tests.release.facts import NO_LESS, NO_MORE, PRESENT, SAME

_BOUNDS = {
    "string": ("minLength", "maxLength"),
    "array": ("minItems", "maxItems"),
    "object": ("minProperties", "maxProperties"),
    "integer": ("minimum", "maximum"),
    "number": ("minimum", "maximum"),
}


def openapi_facts(role, document):
    schemas = document["components"]["schemas"]
    request, reply = _Side(schemas, is_request=True), _Side(schemas, is_request=False)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            name = route_name(role, method, path)
            yield name, PRESENT
            query = [each for each in operation.get("parameters", ()) if each["in"] == "query"]
            as_object = {
                "type": "object",
                "properties": {each["name"]: each["schema"] for each in query},
                "required": [each["name"] for each in query if each.get("required")],
            }
            yield from request.facts(f"{name} query", as_object)
            body = operation.get("requestBody", {})
            yield f"{name} needs a body", (NO_MORE, body.get("required", False))
            yield from request.content(f"{name} body", body)
            for status, response in operation["responses"].items():
                yield from reply.content(f"{name} {status}", response)


def route_name(role, method, path):
    """A client never sees what a part of the path is called."""
    return f"{role} {method.upper()} {re.sub(r'{.*?}', '*', path)}"


class _Side:
    def __init__(self, schemas, *, is_request):
        self._schemas, self._is_request = schemas, is_request
        self._range, self._floor = (NO_LESS, NO_MORE) if is_request else (NO_MORE, NO_LESS)

    def content(self, name, message):
        content = message.get("content", {})
        yield f"{name} media", (NO_LESS, list(content))
        for media, entry in content.items():
            if "json" in media and "schema" in entry:
                yield from self.facts(name, entry["schema"])

    def facts(self, name, schema):
        variants = list(self._variants(schema))
        values = [json.dumps(value) for each in variants for value in _enumerated(each)]
        types = [each.get("type", "any") for each in variants if not _enumerated(each)]
        yield f"{name} may be", (self._range, types + values)
        if values and not self._is_request:
            yield f"{name} values", (NO_LESS, values)
        if "default" in schema and self._is_request:
            yield f"{name} default", (SAME, schema["default"])
        for each in variants:
            yield from self._bounds(name, each)
            yield from self._inside(name, each)

    def _variants(self, schema):
        if "$ref" in schema:
            yield from self._variants(self._schemas[schema["$ref"].rpartition("/")[2]])
        elif options := schema.get("anyOf") or schema.get("oneOf"):
            for option in options:
                yield from self._variants(option)
        else:
            yield schema

    def _bounds(self, name, schema):
        if (kind := schema.get("type")) in _BOUNDS:
            low, high = _BOUNDS[kind]
            least = schema.get(low, schema.get("exclusiveMinimum", -math.inf))
            most = schema.get(high, schema.get("exclusiveMaximum", math.inf))
            yield f"{name} {low}", (self._floor, least)
            yield f"{name} {high}", (self._range, most)

    def _inside(self, name, schema):
        if "properties" in schema and self._is_request:
            yield f"{name} requires", (NO_MORE, schema.get("required", []))
        inner = {f".{key}": each for key, each in schema.get("properties", {}).items()}
        inner |= {f"[{index}]": each for index, each in enumerate(schema.get("prefixItems", ()))}
        inner["[]"] = schema.get("items")
        patterns = schema.get("patternProperties", {}).values()
        inner[".*"] = next(iter(patterns), schema.get("additionalProperties"))
        for step, each in inner.items():
            if isinstance(each, dict):
                yield from self.facts(name + step, each)


def _enumerated(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum", [])
