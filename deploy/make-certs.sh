#!/bin/sh
# Makes a certificate authority, and a certificate for each role of a Dask cluster with mutual TLS:
#   FOLDER/{scheduler,worker,client}/{ca.pem,cert.pem,key.pem}
# Whoever holds one of these keys can run code on the cluster. The authority's own key is not kept.
#
# Usage: make-certs.sh FOLDER [DAYS]
set -eu
folder=${1:?Usage: make-certs.sh FOLDER [DAYS]}
days=${2:-365}
if [ -e "$folder" ]; then
    echo "$folder exists, and a cluster may depend on it. Remove it or choose another folder." >&2
    exit 1
fi

umask 077
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
quietly() { "$@" 2>"$work/log" || { cat "$work/log" >&2; exit 1; }; }
request() { quietly openssl req -new -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes "$@"; }

cat >"$work/extensions" <<END
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
subjectKeyIdentifier = hash
authorityKeyIdentifier = keyid
END
sign() { quietly openssl x509 -req -in "$work/request" -days "$days" -extfile "$work/extensions" "$@"; }

request -subj "/CN=distmmcem authority" -keyout "$work/ca.key" -out "$work/request"
sign -extensions authority -signkey "$work/ca.key" -out "$work/ca.pem"
for role in scheduler worker client; do
    here=$work/certs/$role
    mkdir -p "$here"
    cp "$work/ca.pem" "$here"
    request -subj "/CN=$role" -keyout "$here/key.pem" -out "$work/request"
    sign -extensions member -CA "$work/ca.pem" -CAkey "$work/ca.key" -CAcreateserial -out "$here/cert.pem"
done
mv "$work/certs" "$folder"
echo "Wrote certificates to $folder, valid for $days days."
