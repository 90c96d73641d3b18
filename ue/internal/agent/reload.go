package agent

import "github.com/trimplus/trimplus/ue/internal/settings"

// Configure takes over the keys of settings.Live, which only the loop reads.
func (a *Agent) Configure(file *settings.File) {
	a.stack.SetTLS(file.TLS())
	a.do(func() {
		a.auth.Password = file.Password
		a.file.Accept, a.file.Phone.Callers, a.file.Hysteresis = file.Accept, file.Phone.Callers, file.Hysteresis
	})
}
