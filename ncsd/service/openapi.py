"""The OpenAPI document, made from the routes' messages."""

import re
from collections.abc import Sequence
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import JsonSchemaMode, models_json_schema

from ncsd import __version__
from ncsd.service.access import Access
from ncsd.service.routes import Route
from ncsd.wire.codec import JSON, MSGPACK
from ncsd.wire.problems import PROBLEM_JSON, Problem

_Json = dict[str, Any]
_Use = tuple[type[BaseModel], JsonSchemaMode]


def openapi_document(title: str, routes: Sequence[Route]) -> _Json:
    routes = [each for each in routes if each.documented]
    uses: list[_Use] = [(Problem, "serialization")]
    uses += [(each.body, "validation") for each in routes if each.body]
    uses += [(each.reply, "serialization") for each in routes if each.reply]
    references, schemas = models_json_schema(
        list(dict.fromkeys(uses)), ref_template="#/components/schemas/{model}"
    )
    paths: dict[str, _Json] = {}
    for each in routes:
        paths.setdefault(each.path, {})[each.method.lower()] = _operation(each, references)
    return {
        "openapi": "3.1.0",
        "info": {"title": title, "version": __version__},
        "paths": paths,
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route, references: dict[Any, _Json]) -> _Json:
    summary, _, description = route.description.partition("\n\n")
    content: _Json = {route.media: {}} if route.media else {}
    if route.reply:
        schema = {"schema": references[route.reply, "serialization"]}
        content = {route.media: schema} if route.media else {JSON: schema, MSGPACK: schema}
    problem = {PROBLEM_JSON: {"schema": references[Problem, "serialization"]}}
    operation: _Json = {
        "operationId": route.name,
        "summary": summary,
        "description": description,
        "parameters": _parameters(route),
        "responses": {
            str(route.status): {"description": "Success.", "content": content},
            "400": {
                "description": "A problem; plain text for bad HTTP, such as a URL over 64 KiB.",
                "content": problem | {"text/plain": {}},
            },
            "default": {"description": "An RFC 9457 problem.", "content": problem},
        },
    }
    if route.access is not Access.OPEN:
        operation["security"] = [{"token": []}, {}]
    if route.body:
        body = {JSON: {"schema": references[route.body, "validation"]}}
        operation["requestBody"] = {"required": True, "content": body}
    return operation


def _parameters(route: Route) -> list[_Json]:
    parameters: list[_Json] = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string", "minLength": 1}}
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    query = route.query.model_json_schema() if route.query else {}
    for name, schema in query.get("properties", {}).items():
        # A query string has no null: there, optional means absent.
        if "anyOf" in schema:
            schema = schema["anyOf"][0] | {"description": schema.get("description", "")}
        required = name in query.get("required", ())
        parameters.append({"name": name, "in": "query", "required": required, "schema": schema})
    return parameters
