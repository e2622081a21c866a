"""Bug VII: a transition deletes the old rule before it adds the new one, and segments fall in the gap.

They are lost only if the app ignores the segments that match no rule, so this builds on bug V.
"""

from bug_05_no_match import IgnoresMisses
from wildcards import WILDCARD, clients


class DeletesFirst(IgnoresMisses):
    def begin_transition(self, prefix):
        self.delete_rule(WILDCARD, clients(prefix))
        self.inspect(prefix)
