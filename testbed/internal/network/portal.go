package network

import (
	"fmt"
	"net"
	"net/http"
	"time"
)

const (
	// portalPort is where a portal's rules send all of the web.
	portalPort = 8080
	signInPage = "http://portal.test/sign-in"
)

// startPortal serves the page of a captive portal, for whenever the policy has one.
func (g *Gateway) startPortal() error {
	var listener net.Listener
	if err := g.host.Do(func() (err error) { listener, err = net.Listen("tcp", fmt.Sprint(":", portalPort)); return err }); err != nil {
		return err
	}
	server := &http.Server{Handler: http.HandlerFunc(servePortal), ReadTimeout: 10 * time.Second}
	g.stops = append(g.stops, func() { server.Close() })
	go func() { _ = server.Serve(listener) }() // it ends with Close
	return nil
}

func servePortal(w http.ResponseWriter, r *http.Request) {
	if "http://"+r.Host+r.URL.Path != signInPage {
		http.Redirect(w, r, signInPage, http.StatusFound)
		return
	}
	fmt.Fprintln(w, "Sign in to use this network.")
}
