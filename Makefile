# The demo and the tests install the Debian packages that they need.

FEATURES := --all-features
SUDO := $(shell [ "$$(id -u)" = 0 ] || echo sudo)
BUILD_PACKAGES := build-essential clang libclang-dev libelf-dev zlib1g-dev libpcap-dev m4 pkg-config libdpdk-dev iproute2
TEST_PACKAGES := tshark frr openvswitch-switch nftables iputils-ping espeak-ng sox libspandsp-dev dpdk-dev dahdi-source prometheus tmux man-db systemd acl ethtool jq
GUEST_PACKAGES := linux-headers-amd64 qemu-system-x86 busybox-static cpio

.PHONY: build demo test test-release test-dahdi test-cards test-clock soak deb bench deps test-deps

build: deps
	cargo build --release $(FEATURES)

demo: build
	target/release/plesio demo

test: test-deps
	cargo test --workspace $(FEATURES)

test-release: test-deps
	tests/release/run $(FEATURES)

test-dahdi: deps
	@SUDO="$(SUDO)" packaging/install-packages $(GUEST_PACKAGES) dahdi-source
	cargo test --workspace $(FEATURES) --no-run
	tests/dahdi/run target/debug/plesio target/dahdi

test-cards: deps
	@SUDO="$(SUDO)" packaging/install-packages $(GUEST_PACKAGES) ethtool
	cargo test --workspace $(FEATURES) --no-run
	$(SUDO) tests/cards/run target/debug/plesio target/cards

test-clock: deps
	@SUDO="$(SUDO)" packaging/install-packages $(GUEST_PACKAGES)
	cargo test --workspace $(FEATURES) --no-run
	tests/clock/run target/debug/plesio target/clock $(CASES)

soak: test-deps
	PLESIO_SOAK_SECONDS=600 cargo test $(FEATURES) --test plesio soak -- --nocapture

deb: build
	packaging/build-deb target/release/plesio target/deb

bench: deps
	cargo bench $(FEATURES) --bench dataplane

deps:
	@SUDO="$(SUDO)" packaging/install-packages $(BUILD_PACKAGES)

test-deps:
	@SUDO="$(SUDO)" packaging/install-packages $(BUILD_PACKAGES) $(TEST_PACKAGES)
