# shellcheck shell=bash disable=SC2154
# Makes the guest Alice's laptop, with NetworkManager, ufw, Wi-Fi and a cable. Her server and Bob are outside.

step "A server and Bob"
host home 198.51.100.10
on home trimplus init as --domain example.org --public 198.51.100.10 >/dev/null
echo "$bob" >>as.toml
on home trimplus as --config as.toml 2>&1 | sed -u 's/^/home: /' &
await 30 on home trimplus status
device bob 10.77.6.2 198.51.100.10

step "Wi-Fi and ufw"
guest 'cat >/run/access-points.sh' <"$here/access-points.sh"
guest bash -e /run/access-points.sh
await 120 guest nmcli connection up home
guest nmcli connection up cable
ufw_is yes

step "The agent"
as_user 'cat >alice.password' <alice.password
follow install.md 'A device'
guest "sed -i '$accepting' /etc/trimplus/ue.toml; systemctl reload trimplus-ue"
await 90 shows guest '.registered and .link == "wlan0"'
