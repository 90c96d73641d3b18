package agent

// The server keeps a data call while its device is offline, so only the server can
// say that the call is over. A transfer asks it: the call goes on, or gets 481.

// confirmCalls transfers the data calls on an access to that same access, after an
// outage that its link did not show. A BYE or an offer may have been missed.
func (a *Agent) confirmCalls(on *access) {
	for _, c := range a.calls {
		for _, s := range c.streams {
			s.reroute = s.reroute || c.phone == nil && s.on != nil && s.on.via == on
		}
	}
}
