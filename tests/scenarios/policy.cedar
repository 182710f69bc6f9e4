@id("within-mandate")
permit (principal, action, resource);

@id("large-amounts-need-a-human")
@hem_required
permit (principal, action == Action::"tool:refund", resource)
when { context.rounded_up.amount > 1000 };

@id("no-deletion")
forbid (principal, action == Action::"tool:delete", resource);

@id("two-mails-a-task")
@history("mails = count of tool:mail per task")
forbid (principal, action == Action::"tool:mail", resource)
when { context.history.mails > 2 };

// A 64-bit float cannot tell this number from its neighbours.
@id("not-that-channel")
forbid (principal, action == Action::"tool:post", resource)
when { context.metadata.channel == 725653563933458433 };

@id("nothing-confidential")
forbid (principal, action == Action::"tool:publish", resource)
when { context.metadata.text like "*CONFIDENTIAL*" };
