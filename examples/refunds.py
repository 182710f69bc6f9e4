"""An agent whose tools meet a permit, a denial and an escalation under the starter policy.

gec agent add bot --approver alice
python examples/refunds.py bot.credentials.json
"""

import sys

import gec


def ask(hem_id: str) -> None:
    print(f"Waiting for: gec escalation decide {hem_id} approve --as alice", flush=True)


agent = gec.Agent(sys.argv[1] if len(sys.argv) > 1 else None, on_escalation=ask)


@agent.tool
def refund(order: str, amount: int) -> str:
    return f"Refunded {amount} on order {order}"


@agent.tool
def delete_order(order: str) -> str:
    return f"Deleted order {order}"


with agent.session() as session:
    attestation = agent.client.attestation()
    print(f"The GEC is {attestation.label}; its root of trust is {attestation.root_of_trust}")
    print(refund("A-17", 20))
    try:
        print(delete_order("A-17"))
    except gec.Denied as denial:
        print(f"Not run: {denial}")
    try:
        print(refund("A-18", 5000))
    except gec.NotApproved as outcome:
        print(f"Not run: {outcome}")
print("Session Audit Records:", *session.sar_ids)
