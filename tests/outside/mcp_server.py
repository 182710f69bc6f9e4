"""The example's MCP server, with tools that fail, report progress and ask a question.

With the argument `http`, it serves Streamable HTTP and prints its URL.
"""

import socket
import sys
from pathlib import Path
from typing import Annotated

import uvicorn
from mcp.server.mcpserver import Context, Elicit, Resolve
from pydantic import BaseModel, Field

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from shop_server import server

Mirrored = Annotated[int, Field(json_schema_extra={"x-mcp-header": "Amount"})]


class Address(BaseModel):
    town: str


def ask_address() -> Elicit[Address]:
    return Elicit("Where to?", Address)


@server.tool()
def ship(address: Annotated[Address, Resolve(ask_address)], amount: int = 0) -> str:
    return f"Shipped to {address.town}"


@server.tool()
def jam() -> str:
    raise RuntimeError("jammed")


@server.tool()
async def count(amount: Mirrored, ctx: Context) -> str:
    await ctx.report_progress(0, 1)
    await ctx.report_progress(1, 1)
    return f"Counted {amount}"


if sys.argv[1:] == ["http"]:
    listener = socket.create_server(("127.0.0.1", 0))
    print(f"http://127.0.0.1:{listener.getsockname()[1]}/mcp", flush=True)
    config = uvicorn.Config(server.streamable_http_app(), log_level="warning")
    uvicorn.Server(config).run([listener])
else:
    server.run()
