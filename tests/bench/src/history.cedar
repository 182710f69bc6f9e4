// The `tally` actions are the `order` actions again, under the same two rules on refunds.
@id("large-tallies-need-a-human")
@hem_required
permit (principal, action == Action::"tally:refund", resource)
when { context.metadata has amount && context.metadata.amount > 1000 };

@id("known-tally-currencies")
forbid (principal, action == Action::"tally:refund", resource)
unless { ["EUR", "GBP", "USD"].contains(context.metadata.currency) };

// One rule of each kind, as in examples/lender. Every action is counted or judged by one at least.
@id("daily-total")
@history("total = sum amount of tally:refund per agent within 24h")
forbid (principal, action == Action::"tally:refund", resource)
when { context.history.total > 1000000000 };

@id("calls-in-a-task")
@history("calls = count of tally:* per task")
forbid (
  principal,
  action in [Action::"tally:review", Action::"tally:hold", Action::"tally:refund", Action::"tally:release"],
  resource
)
when { context.history.calls > 10000 };

@id("review-first")
@history("reviewed = formerly tally:review per task")
forbid (principal, action in [Action::"tally:hold", Action::"tally:refund", Action::"tally:release"], resource)
unless { context.history.reviewed };
