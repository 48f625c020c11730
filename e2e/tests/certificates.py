"""Certificates for a gateway's own listeners."""

import socket
import ssl

import trustme


def tls_secret(certificate: trustme.LeafCert, name: str = "llm-tls", key_of: trustme.LeafCert | None = None) -> dict:
    """As cert-manager writes one. With `key_of`, the key is that other certificate's."""
    values = {
        "tls.crt": b"".join(pem.bytes() for pem in certificate.cert_chain_pems).decode(),
        "tls.key": (key_of or certificate).private_key_pem.bytes().decode(),
    }
    metadata = {"name": name}
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "type": "kubernetes.io/tls",
        "metadata": metadata,
        "stringData": values,
    }


def trusting(authority: trustme.CA) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(context)
    return context


def presents(certificate: trustme.LeafCert, host: str, port: int) -> bool:
    """Whether a new connection is given this certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    try:
        with socket.create_connection((host, port), timeout=5) as plain, context.wrap_socket(plain) as connection:
            presented = connection.getpeercert(binary_form=True)
    except OSError:
        return False
    return presented == ssl.PEM_cert_to_DER_cert(certificate.cert_chain_pems[0].bytes().decode())
