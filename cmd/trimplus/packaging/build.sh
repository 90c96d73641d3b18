#!/usr/bin/env bash
# Builds dist/ for "make package": a static binary and a .deb for each architecture named.
set -euo pipefail
: "${VERSION:?} ${NFPM:?}"
export CGO_ENABLED=0 VERSION MAINTAINER=${MAINTAINER:-The trimplus authors <trimplus@users.noreply.github.com>}
packaging=cmd/trimplus/packaging
share=dist/share doc=dist/share/doc/trimplus

build() { GOOS=linux GOARCH=$1 go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o "dist/trimplus-linux-$1" ./cmd/trimplus; }

rm -rf dist
mkdir -p $doc/examples $share/{man/man1,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}

# The binary for this machine writes its own pages, completions and examples.
native=$(go env GOHOSTARCH)
build "$native"
trimplus=dist/trimplus-linux-$native
"$trimplus" manual $share/man/man1
gzip -9n $share/man/man1/*
"$trimplus" completion bash >$share/bash-completion/completions/trimplus
"$trimplus" completion zsh >$share/zsh/vendor-completions/_trimplus
"$trimplus" completion fish >$share/fish/vendor_completions.d/trimplus.fish
for role in as translator ue; do
	said=$("$trimplus" init $role --address 10.77.1.1,fd77:1::1 --link wlan0,wwan0 --out - 2>&1 >$doc/examples/$role.toml) ||
		{ echo "$said" >&2 && exit 1; }
done
cp -r README.md docs $doc
cp LICENSE $doc/copyright
gzip -9n >$doc/changelog.gz <<EOF
trimplus ($VERSION) unstable; urgency=medium

  * Built from commit $(git rev-parse --short HEAD). The repository's log lists the changes.

 -- $MAINTAINER  $(date --utc --rfc-email --date="@$(git log -1 --format=%ct)")
EOF
cp -r $packaging/monitoring $share/doc/trimplus/examples

for arch in "$@"; do
	[[ $arch == "$native" ]] || build "$arch"
	ARCH=$arch go run "$NFPM" package --config $packaging/nfpm.yaml --packager deb --target dist
done
rm -r $share
(cd dist && sha256sum trimplus* >SHA256SUMS)
