"""Bug VII: a transition deletes the old rule before it adds the new one, and segments fall in the gap.

This app avoids bug V by starting with a policy, so it still ignores the segments that match no rule.
"""

from bug_05_no_match import IgnoresMisses
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, set_ev_cls
from wildcards import WILDCARD, clients


class DeletesFirst(IgnoresMisses):
    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def switch_joined(self, ev):
        super().switch_joined(ev)
        self.reconfigure()

    def begin_transition(self, prefix):
        self.delete_rule(WILDCARD, clients(prefix))
        self.inspect(prefix)
