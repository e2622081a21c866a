"""The load balancer without bug IX.

Nothing in a SYN tells a duplicate from the first, so the controller has to see each connection begin.
"""

from wildcards import Balancer, replica_of


class RepairedBalancer(Balancer):
    def settle(self, prefix):
        self.inspect(prefix)

    def begin_transition(self, prefix):
        """The connections under way have their own rules already."""

    def choose(self, client, segment):
        return replica_of(client, self.policy)
