# shellcheck shell=bash
# Runs in the guest. It starts those of the Wi-Fi networks "home" and "cafe" that are not on the
# air. Their radios are in a namespace that routes without NAT, and has the DHCP and DNS server.
start() { systemd-run --quiet --collect --unit "$1" -p NetworkNamespacePath=/run/netns/air "${@:2}"; }
networks=([1]=home [2]=cafe)

if [[ ! -e /run/netns/air ]]; then
	ip netns add air
	ip link set eth1 netns air up
	ip -n air address add 10.77.2.2/24 dev eth1
	ip -n air route add default via 10.77.2.1
	ip netns exec air sysctl -q net.ipv4.ip_forward=1
	modprobe mac80211_hwsim radios=3
	for n in "${!networks[@]}"; do
		name=${networks[n]}
		iw phy "phy$n" set netns name air
		printf '%s\n' "interface=wlan$n" "ssid=$name" "channel=$((5 * n + 1))" hw_mode=g \
			wpa=2 wpa_key_mgmt=WPA-PSK rsn_pairwise=CCMP wpa_passphrase=passphrase >"/run/$name.conf"
		ip -n air address add "10.77.2$n.1/24" dev "wlan$n"
		nmcli connection add type wifi ifname wlan0 con-name "$name" ssid "$name" autoconnect no \
			wifi-sec.key-mgmt wpa-psk wifi-sec.psk passphrase ipv6.method ignore
	done
	nmcli connection modify home autoconnect yes
	start dhcp dnsmasq --keep-in-foreground --no-resolv --no-ping --local=/example.org/ --host-record=sip.example.org,198.51.100.10 \
		--dhcp-range=10.77.21.10,10.77.21.99 --dhcp-range=10.77.22.10,10.77.22.99
fi
for name in "${networks[@]}"; do
	systemctl --quiet is-active "$name" || start "$name" hostapd "/run/$name.conf"
done
