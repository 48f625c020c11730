package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"time"
)

// Makes a certificate for loopback, and writes that of its authority to a file. Without ALPN, every proxy speaks HTTP/1.1.
func withTLS(listener net.Listener, file string) (net.Listener, error) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	template := func(serial int64, name string) *x509.Certificate {
		return &x509.Certificate{
			SerialNumber: big.NewInt(serial), Subject: pkix.Name{CommonName: name},
			NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		}
	}
	authority, own := template(1, "authority"), template(2, "upstream")
	authority.IsCA, authority.BasicConstraintsValid, authority.KeyUsage = true, true, x509.KeyUsageCertSign
	own.IPAddresses = []net.IP{net.IPv4(127, 0, 0, 1)}
	var signed [2][]byte
	for at, each := range []*x509.Certificate{authority, own} {
		if signed[at], err = x509.CreateCertificate(rand.Reader, each, authority, public, private); err != nil {
			return nil, err
		}
	}
	config := &tls.Config{Certificates: []tls.Certificate{{Certificate: signed[1:], PrivateKey: private}}}
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed[0]})
	return tls.NewListener(listener, config), os.WriteFile(file, text, 0o600)
}
