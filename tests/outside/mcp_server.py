"""The example's MCP server, with tools that fail, report progress and ask a question."""

import sys
from pathlib import Path
from typing import Annotated

from mcp.server.mcpserver import Context, Elicit, Resolve
from pydantic import BaseModel

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from shop_server import server


class Address(BaseModel):
    town: str


def ask_address() -> Elicit[Address]:
    return Elicit("Where to?", Address)


@server.tool()
def ship(address: Annotated[Address, Resolve(ask_address)]) -> str:
    return f"Shipped to {address.town}"


@server.tool()
def jam() -> str:
    raise RuntimeError("jammed")


@server.tool()
async def count(amount: int, ctx: Context) -> str:
    await ctx.report_progress(1, 1)
    return f"Counted {amount}"


server.run()
