// A lender's rules for refunds and e-mail. They need no set-up:
//   gec policy set --strict examples/lender/policy.cedar

@id("everything-else")
permit (principal, action, resource);

// The sum includes the refund that is asked for. One whose amount is negative, missing or no number
// cannot be summed, and is denied by this rule too.
@id("refunds-2000-a-day")
@history("refunded = sum amount of tool:refund per agent within 24h")
forbid (principal, action == Action::"tool:refund", resource)
when { context.history.refunded > 2000 };

@id("five-emails-a-task")
@history("emails = count of tool:send_email per task")
forbid (principal, action == Action::"tool:send_email", resource)
when { context.history.emails > 5 };

@id("no-email-after-a-customer-file")
@history("read_a_file = formerly tool:read_customer_file per task")
forbid (principal, action == Action::"tool:send_email", resource)
when { context.history.read_a_file };
