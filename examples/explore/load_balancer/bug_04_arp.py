"""Bug IV: an ARP request is answered, but stays in the switch's buffer."""

from wildcards import Balancer


class KeepsRequests(Balancer):
    def arp_in(self, msg, request):
        self.answer_arp(request, msg.match["in_port"])
