// Small counterparts of OpenSandbox's execd and egress sidecar, chosen by the program's name.
// They speak what the control plane and the SDK's connect need. They enforce nothing.
package main

import (
	"encoding/json"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
)

func main() {
	if filepath.Base(os.Args[0]) == "egress" {
		log.Fatal(http.ListenAndServe(":18080", egress()))
	}
	log.Fatal(http.ListenAndServe(":44772", execd()))
}

func execd() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /ping", func(http.ResponseWriter, *http.Request) {})
	mux.Handle("/proxy/{port}/", &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		port := r.In.PathValue("port")
		r.Out.URL.Scheme, r.Out.URL.Host = "http", "127.0.0.1:"+port
		r.Out.URL.Path = strings.TrimPrefix(r.In.URL.Path, "/proxy/"+port)
	}})
	return mux
}

func egress() http.Handler {
	var policy atomic.Value
	policy.Store(json.RawMessage(os.Getenv("OPENSANDBOX_EGRESS_RULES")))
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		// A request can set few of the sidecar's variables, so this one doubles as a switch.
		if os.Getenv("OPENSANDBOX_EGRESS_LOG_LEVEL") == "never-ready" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	mux.HandleFunc("/policy", func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPut || r.Method == http.MethodPost {
			body, _ := io.ReadAll(r.Body)
			policy.Store(json.RawMessage(body))
		}
		w.Header().Set("Content-Type", "application/json")
		json.NewEncoder(w).Encode(map[string]any{"status": "ok", "policy": policy.Load()})
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("OPENSANDBOX-EGRESS-AUTH") != os.Getenv("OPENSANDBOX_EGRESS_TOKEN") {
			http.Error(w, "wrong token", http.StatusUnauthorized)
			return
		}
		mux.ServeHTTP(w, r)
	})
}
