// Command apiserver runs Kubernetes' own custom resource server on an embedded etcd, for tests.
// It prints the port that it serves on and stops when its standard input closes.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/url"
	"os"
	"path/filepath"

	"go.etcd.io/etcd/server/v3/embed"
	"k8s.io/apiextensions-apiserver/pkg/apiserver"
	"k8s.io/apiextensions-apiserver/pkg/cmd/server/options"
	"k8s.io/apiextensions-apiserver/pkg/generated/openapi"
	openapinamer "k8s.io/apiserver/pkg/endpoints/openapi"
	"k8s.io/apiserver/pkg/server"
	openapiutil "k8s.io/apiserver/pkg/util/openapi"
	"k8s.io/apiserver/pkg/util/webhook"
)

func main() {
	dir := flag.String("dir", "", "directory for etcd's data and the serving certificate")
	flag.Parse()

	// Tied to the parent's pipe, so that a killed test leaves no server behind.
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(0)
	}()

	etcdURL, err := startEtcd(*dir)
	if err != nil {
		log.Fatalf("etcd: %v", err)
	}
	log.Fatalf("api server: %v", serve(*dir, etcdURL))
}

func startEtcd(dir string) (string, error) {
	anyPort := []url.URL{{Scheme: "http", Host: "127.0.0.1:0"}}
	config := embed.NewConfig()
	config.Dir = filepath.Join(dir, "etcd")
	config.ListenClientUrls = anyPort
	config.ListenPeerUrls = anyPort
	config.LogLevel = "error"
	config.UnsafeNoFsync = true
	config.TickMs, config.ElectionMs = 10, 100

	etcd, err := embed.StartEtcd(config)
	if err != nil {
		return "", err
	}
	<-etcd.Server.ReadyNotify()
	return "http://" + etcd.Clients[0].Addr().String(), nil
}

func serve(dir, etcdURL string) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	config, err := configure(dir, etcdURL, listener)
	if err != nil {
		return err
	}
	crds, err := config.Complete().New(server.NewEmptyDelegate())
	if err != nil {
		return err
	}
	fmt.Println(listener.Addr().(*net.TCPAddr).Port)
	return crds.GenericAPIServer.PrepareRun().RunWithContext(context.Background())
}

func configure(dir, etcdURL string, listener net.Listener) (*apiserver.Config, error) {
	all := options.NewCustomResourceDefinitionsServerOptions(os.Stderr, os.Stderr)
	recommended := all.RecommendedOptions
	recommended.Etcd.StorageConfig.Transport.ServerList = []string{etcdURL}
	recommended.SecureServing.Listener = listener
	recommended.SecureServing.ServerCert.CertDirectory = filepath.Join(dir, "certs")
	// Each of these would ask a kube-apiserver, and there is none.
	recommended.Authentication = nil
	recommended.Authorization = nil
	recommended.Admission = nil
	recommended.CoreAPI = nil
	recommended.Features.EnablePriorityAndFairness = false

	generic := server.NewRecommendedConfig(apiserver.Codecs)
	err := errors.Join(
		all.ServerRunOptions.ComponentGlobalsRegistry.Set(),
		all.Complete(),
		recommended.SecureServing.MaybeDefaultWithSelfSignedCerts("localhost", nil, []net.IP{net.IPv4(127, 0, 0, 1)}),
		all.ServerRunOptions.ApplyTo(&generic.Config),
		recommended.ApplyTo(generic),
		all.APIEnablement.ApplyTo(&generic.Config, apiserver.DefaultAPIResourceConfigSource(), apiserver.Scheme),
	)
	if err != nil {
		return nil, err
	}
	generic.OpenAPIV3Config = server.DefaultOpenAPIV3Config(
		openapiutil.GetOpenAPIDefinitionsWithoutDisabledFeatures(openapi.GetOpenAPIDefinitions),
		openapinamer.NewDefinitionNamer(apiserver.Scheme),
	)
	return &apiserver.Config{
		GenericConfig: generic,
		ExtraConfig: apiserver.ExtraConfig{
			CRDRESTOptionsGetter: options.NewCRDRESTOptionsGetter(*recommended.Etcd, generic.ResourceTransformers, generic.StorageObjectCountTracker),
			ServiceResolver:      webhook.NewDefaultServiceResolver(),
		},
	}, nil
}
