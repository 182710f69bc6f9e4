@id("orders")
permit (principal, action, resource)
when { resource.type == "bench/order/1" && context.confidence_percent >= 60 };

@id("large-amounts-need-a-human")
@hem_required
permit (principal, action == Action::"order:refund", resource)
when { context.metadata has amount && context.metadata.amount > 1000 };

@id("known-currencies")
forbid (principal, action == Action::"order:refund", resource)
unless { ["EUR", "GBP", "USD"].contains(context.metadata.currency) };

@id("no-deletion")
forbid (principal, action, resource)
when { context.action like "*delete*" };
