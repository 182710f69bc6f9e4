"""Calls tools with the official MCP SDK, and prints what came back as JSON.

Usage: mcp_client.py MODE SERVER CALLS. SERVER is an entry of a client's `mcpServers`, and CALLS is
a list of [name, arguments].
"""

import asyncio
import json
import os
import sys

from mcp import Client, StdioServerParameters
from mcp.types import ElicitResult


async def answer(context, params):
    return ElicitResult(action="accept", content={"town": "Leeds"})


async def main(mode, server, calls):
    server = StdioServerParameters(**json.loads(server), env=dict(os.environ))
    report = {"calls": []}
    async with Client(server, mode=mode, elicitation_callback=answer) as client:
        report["tools"] = sorted(tool.name for tool in (await client.list_tools()).tools)
        for name, arguments in json.loads(calls):
            progress = []

            async def note(value, total, message, progress=progress):
                progress.append([value, message])

            result = await client.call_tool(name, arguments, progress_callback=note)
            text = result.content[0].text
            report["calls"].append({"error": result.is_error, "text": text, "progress": progress})
    print(json.dumps(report))


asyncio.run(main(*sys.argv[1:]))
