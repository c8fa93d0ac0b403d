"""All that a program can rely on, as one line for each name, parameter, flag, key and route.

`python -m tests.released.surface` adds what is new to `surface.txt`. It never takes a line away.
"""

import dataclasses
import inspect
import sys
from pathlib import Path

import typer
from pydantic import BaseModel

import pvray
import pvray.plugin
from pvray.cli.main import app
from pvray.experiment import Experiment
from pvray.models.registry import family_names, get_family

PINNED = Path(__file__).with_name("surface.txt")


def python_surface():
    for module in (pvray, pvray.plugin):
        for name in module.__all__:
            yield from _object(f"python {module.__name__}.{name}", getattr(module, name))


def command_surface():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        yield from (f"command {name} argument {at}" for at in range(len(arguments)))
        options = [each for each in command.params if each not in arguments]
        yield from (f"command {name} {flag}" for option in options for flag in option.opts)


def experiment_surface():
    schema = Experiment.model_json_schema()
    yield from _keys("key ", schema, schema["$defs"])
    for name in family_names():
        yield f"family {name}"
        yield from (f"family {name}.{key}" for key in get_family(name).settings.model_fields)


def route_surface(document):
    schemas = document["components"]["schemas"]
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield (route := f"route {method.upper()} {path}")
            yield from (f"{route} ?{parameter['name']}" for parameter in operation.get("parameters", []))
            for side, body in (("takes", operation.get("requestBody", {})), ("gives", operation["responses"]["200"])):
                schema = body.get("content", {}).get("application/json", {}).get("schema", {})
                yield from _keys(f"{route} {side} ", schema, schemas)


def _object(path, value):
    yield path
    if inspect.isfunction(value) or inspect.ismethod(value):
        yield from _parameters(path, value)
    elif inspect.isclass(value):
        if not issubclass(value, BaseModel | Exception):
            yield from _parameters(path, value)
        own = (cls for cls in value.__mro__ if cls.__module__.startswith("pvray"))
        names = {name for cls in own for name in (*vars(cls), *inspect.get_annotations(cls))}
        names |= {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
        for name in (name for name in names if not name.startswith(("_", "model_"))):
            attribute = getattr(value, name, None)
            yield from _object(f"{path}.{name}", None if inspect.isclass(attribute) else attribute)


def _parameters(path, function):
    """A parameter keeps its name and its place, and no new one may be required."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for at, each in enumerate(parameters):
        place = f" at {at}" if each.kind == each.POSITIONAL_OR_KEYWORD else ""
        yield f"{path}({each.name}){place}"
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    required = [each.name for each in parameters if each.default is each.empty and each.kind not in variadic]
    yield f"{path} requires ({', '.join(required)})"


def _keys(prefix, schema, definitions):
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    for name, inner in schema.get("properties", {}).items():
        yield prefix + name
        yield from _keys(f"{prefix}{name}.", inner, definitions)
    yield from (f"{prefix.rstrip('.')} = {value}" for value in schema.get("enum", ()))
    nested = [
        *schema.get("anyOf", ()),
        *schema.get("oneOf", ()),
        schema.get("items"),
        schema.get("additionalProperties"),
    ]
    for inner in nested:
        if isinstance(inner, dict):
            yield from _keys(prefix, inner, definitions)


if __name__ == "__main__":
    import tempfile

    from tests.pipeline.stored import FORMATS
    from tests.serving.support import local_client, make_app

    with tempfile.TemporaryDirectory() as state, local_client(make_app(FORMATS / "1" / "run", state=state)) as http:
        routes = set(route_surface(http.get("/openapi.json").json()))
    pinned = set(PINNED.read_text().splitlines()) if PINNED.exists() else set()
    lines = pinned | routes | {*python_surface(), *command_surface(), *experiment_surface()}
    PINNED.write_text("".join(f"{line}\n" for line in sorted(lines)))
    print(f"{len(lines) - len(pinned)} lines added", file=sys.stderr)
