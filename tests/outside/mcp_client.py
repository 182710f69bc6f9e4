"""Makes calls with the official Python SDK, and prints what came back as JSON.

Usage: mcp_client.py MODE SERVER CALLS. SERVER is an entry of a client's `mcpServers`, and CALLS is
a file with a list of [name, arguments]. A name is a tool's, or a resource's URI.
"""

import asyncio
import json
import os
import sys
from pathlib import Path

from mcp import Client, MCPError, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client
from mcp.shared._httpx_utils import create_mcp_http_client
from mcp.types import ElicitResult


async def answer(context, params):
    return ElicitResult(action="accept", content={"town": "Leeds"})


def transport(server):
    if "url" in server:
        http = create_mcp_http_client(headers=server["headers"])
        return streamable_http_client(server["url"], http_client=http)
    return StdioServerParameters(**server, env=dict(os.environ))


async def call(client, name, arguments):
    if "://" in name:
        try:
            return {"error": False, "text": (await client.read_resource(name)).contents[0].text}
        except MCPError as error:
            return {"error": True, "text": error.message}
    progress = []

    async def note(value, total, message):
        progress.append([value, message])

    result = await client.call_tool(name, arguments, progress_callback=note)
    return {"error": result.is_error, "text": result.content[0].text, "progress": progress}


async def main(mode, server, calls):
    server = transport(json.loads(server))
    async with Client(server, mode=mode, elicitation_callback=answer) as client:
        report = {
            "version": client.protocol_version,
            "tools": sorted(tool.name for tool in (await client.list_tools()).tools),
            "calls": [await call(client, *each) for each in calls],
        }
    print(json.dumps(report))


asyncio.run(main(sys.argv[1], sys.argv[2], json.loads(Path(sys.argv[3]).read_text())))
