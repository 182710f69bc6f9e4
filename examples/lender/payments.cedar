// Payments. They need a list of payees, and an agent with two approvers:
//   gec policy list set payees examples/lender/payees.txt
//   gec agent add bot --approver alice --approver bob

@id("payments")
permit (principal, action == Action::"tool:pay", resource);

@id("two-approvers-above-10000")
@approvers("2")
permit (principal, action == Action::"tool:pay", resource)
when { context.rounded_up has amount && context.rounded_up.amount > 10000 };

// Without this, a payment that left its amount out would need nobody's approval.
@id("payments-have-an-amount")
forbid (principal, action == Action::"tool:pay", resource)
unless { context.rounded_down has amount && context.rounded_down.amount >= 0 };

@id("listed-payees-only")
forbid (principal, action == Action::"tool:pay", resource)
unless { context.metadata has iban && context.lists.payees.contains(context.metadata.iban) };

// Monday is 1. The zone's rule is the last line of /usr/share/zoneinfo/Europe/Berlin.
@id("berlin-office-hours")
@zone("berlin = CET-1CEST,M3.5.0,M10.5.0/3")
forbid (principal, action == Action::"tool:pay", resource)
unless {
  context.local.berlin.weekday <= 5 && context.local.berlin.hour >= 9 && context.local.berlin.hour < 17
};
