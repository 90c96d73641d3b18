package ue

import (
	"github.com/trimplus/trimplus/internal/config"
	"github.com/trimplus/trimplus/ue/internal/settings"
)

// Reload reads the configuration file again, and puts in force its password,
// its authorities and whom it accepts. Calls go on. The log names the changes
// that need a restart. With an error, nothing has changed.
func (a *Agent) Reload() error {
	a.reloading.Lock()
	defer a.reloading.Unlock()
	file, err := config.Reload(a.config.path, &a.config.file, settings.Default(), settings.Live, a.core.Log)
	if err != nil {
		return err
	}
	a.config.file = *file
	a.level.Set(file.Log)
	a.core.Configure(file)
	if a.watch != nil {
		a.watch.Accept(file.Accept)
	}
	a.core.Log.Info("reloaded", "file", a.config.path)
	return nil
}
