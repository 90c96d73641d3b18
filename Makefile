# Debian packages that the tests run against, and those that rebuild the eBPF objects.
PACKAGES := gcc libc6-dev iproute2 ethtool util-linux iperf iperf3 nftables tayga rtpengine-daemon \
	sip-tester baresip-core tshark chromium prometheus kamailio kamailio-ims-modules kamailio-presence-modules \
	redis-server openssh-server openssh-client iptables dbus-daemon curl \
	protobuf-compiler clang llvm libbpf-dev linux-libc-dev

LINTER := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

NFPM := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.45.2
ARCHES := amd64 arm64

# That of the commit's tag, or else one that sorts before every release and by date.
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null | sed 's/^v//; s/-rc/~rc/; s/-/+/g' | grep . || \
	echo 0.0.0~$$(TZ=UTC git log -1 --format=%cd.%h --date=format-local:%Y%m%d%H%M%S)$$(git diff --quiet HEAD || echo +dirty))

# The tests make network namespaces and load eBPF programs.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,-exec 'sudo -E')

.PHONY: build package package-check guest-test test compat packages lint generated

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '-X main.version=$(VERSION)' -o trimplus ./cmd/trimplus

package:
	VERSION='$(VERSION)' NFPM=$(NFPM) cmd/trimplus/packaging/build.sh $(ARCHES)

# It takes minutes, and so is no part of test.
package-check: package
	@.ci/install systemd lintian strace groff-base curl procps iproute2 iperf3
	$(if $(AS_ROOT),sudo -E PATH="$$PATH") cmd/trimplus/packaging/check.sh dist/trimplus_*_$$(dpkg --print-architecture).deb

# Boots Debian in QEMU and follows the manual there; KERNELS and PARTS choose less than all.
guest-test: ARCHES := amd64
guest-test: package
	@.ci/install qemu-system-x86 mmdebstrap e2fsprogs openssh-client iproute2 iperf3 socat jq
	$(if $(AS_ROOT),sudo -E) cmd/trimplus/packaging/guest/run.sh dist/trimplus_*_amd64.deb dist/trimplus-linux-$$(go env GOHOSTARCH)

# The scenarios move real packets in real time, and the race detector makes each
# process several times slower. So one of each kind runs with it, and the rest without.
SCENARIOS := ./testbed ./testbed/internal/bench
RACED := DemoJSON|PartialTransfer|RouteOptimization|Softphone|AmongNATs|SuddenLoss|AgentCommands|AgentFollows

test: packages
	go test $(AS_ROOT) -race -count=1 $$(go list ./... | grep -vE '/testbed(/internal/bench)?$$')
	go test $(AS_ROOT) -race -count=1 ./testbed -run '$(RACED)'
	go test $(AS_ROOT) -count=1 -p 1 $(SCENARIOS) -skip '$(RACED)'
	go test -count=1 ./testbed/internal/simulation -schedules 10000 -storms 100

# Builds each commit in testbed/internal/compat/releases.txt, and holds the working tree to it.
compat: packages
	go test $(AS_ROOT) -count=1 -parallel 2 ./testbed/internal/compat -compat

packages:
	@.ci/install $(PACKAGES)

lint:
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "not formatted: $$unformatted"; exit 1; }
	CGO_ENABLED=0 go build ./...
	go vet ./...
	go mod tidy -diff
	go run $(LINTER) run ./...

# Fails if the committed eBPF objects or Ix code are not what their source gives.
generated: packages
	go generate ./translator/...
	git diff --exit-code -- translator
