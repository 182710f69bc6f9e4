"""An MCP server that knows nothing of the GEC. It needs the `mcp` package.

gec mcp --credentials bot.credentials.json -- python examples/shop_server.py
"""

from mcp.server.mcpserver import MCPServer

server = MCPServer("shop")


@server.tool()
def refund(order: str, amount: int) -> str:
    """Refund a whole amount on an order."""
    return f"Refunded {amount} on order {order}"


@server.tool()
def delete_order(order: str) -> str:
    """Delete an order."""
    return f"Deleted order {order}"


if __name__ == "__main__":
    server.run()
