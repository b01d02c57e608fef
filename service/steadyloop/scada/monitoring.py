"""Monitored items that honour deadbands and event types, which asyncua's own do not."""

from collections.abc import Callable
from typing import Any

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService, WhereClauseEvaluator
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # what is decoded; ua has a subclass


class Monitoring(MonitoredItemService):  # type: ignore[misc]
    """`span_of` gives the width of a node's range, for percent deadbands; 0 if it has none."""

    def __init__(
        self, subscription: Any, address_space: Any, span_of: Callable[[Any], float]
    ) -> None:
        super().__init__(subscription, address_space)
        self._span_of = span_of

    @property
    def count(self) -> int:
        return len(self._monitored_items)

    async def datachange_callback(self, handle: int, value: Any, error: Any = None) -> None:
        """Compare with the last value reported, not the last sampled, or a ramp never shows."""
        number = self._monitored_datachange[handle]
        item = self._monitored_items[number]
        if error:
            await self.trigger_statuschange(error)
        elif item.mode != ua.MonitoringMode.Disabled and self._is_news(item, value):
            item.mvalue.current_dvalue = value
            notification = ua.MonitoredItemNotification(
                ClientHandle=item.client_handle, Value=value
            )
            await self.isub.enqueue_datachange_event(number, notification, item.queue_size)

    async def announce(self, event: Any, only: int | None = None, filtered: bool = True) -> None:
        """Send `event` to the items that watch for events, or `only` to one of them."""
        for node in event.notifiers:
            for number in self._monitored_events.get(node, ()):
                item = self._monitored_items[number]
                wanted = only in (None, number) and item.mode != ua.MonitoringMode.Disabled
                if wanted and (
                    not filtered
                    or _Where(self.logger, self.aspace, item.filter.WhereClause).eval(event)
                ):
                    fields = event.to_event_fields(item.filter.SelectClauses)
                    notification = ua.EventFieldList(
                        ClientHandle=item.client_handle, EventFields=fields
                    )
                    await self.isub.enqueue_event(number, notification, item.queue_size)

    def _modify_monitored_item(self, params: Any) -> Any:
        wanted = params.RequestedParameters
        wanted.QueueSize = self._revise_queue_size(wanted.QueueSize)
        if params.MonitoredItemId not in self._monitored_items:
            return ua.MonitoredItemModifyResult(
                ua.StatusCode(ua.StatusCodes.BadMonitoredItemIdInvalid)
            )
        return super()._modify_monitored_item(params)

    def _is_news(self, item: Any, value: Any) -> bool:
        last = item.mvalue.current_dvalue
        if last is None or last.StatusCode != value.StatusCode:
            return True
        if not isinstance(item.filter, DataChangeFilter):
            return bool(last.Value != value.Value)
        if item.filter.Trigger == ua.DataChangeTrigger.Status:
            return False
        old, new, kind = last.Value.Value, value.Value.Value, item.filter.DeadbandType
        if (
            kind != ua.DeadbandType.None_
            and isinstance(old, int | float)
            and isinstance(new, int | float)
        ):
            unit = (
                self._span_of(item.read_value_id.NodeId) / 100
                if kind == ua.DeadbandType.Percent
                else 1.0
            )
            return bool(abs(new - old) > item.filter.DeadbandValue * unit)
        stamped = item.filter.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
        return bool(old != new or (stamped and last.SourceTimestamp != value.SourceTimestamp))


class _Where(WhereClauseEvaluator):  # type: ignore[misc]
    """OfType matches an event's supertypes too."""

    def _eval_el(self, index: int, event: Any) -> Any:
        element = self.elements[index]
        if element.FilterOperator == ua.FilterOperator.OfType:
            return self._eval_op(element.FilterOperands[0], event) in event.lineage
        return super()._eval_el(index, event)
