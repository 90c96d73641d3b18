# shellcheck shell=bash disable=SC2154
network() { guest 'ip -br link | cut -d" " -f1; ip rule; ip -6 rule; ip route show table all dev eth0; sysctl net.ipv4.ip_forward; nft list tables'; }
wired
ufw_is no
before=$(network)

step "Purging a server in mid-call prints no error"
follow install.md 'A server'
guest 'cat >>/etc/trimplus/as.toml; systemctl reload trimplus-as' <<<"$bob"
devices
said=$(follow install.md Removing 2>&1)
echo "$said"
! grep -vE '^(\+ |\(Reading database|Removing|Purging|Processing)|/etc/trimplus. not empty' <<<"$said" || fail "purging complains"

step "The host is as it was"
diff <(echo "$before") <(network)
left=$(guest "find /usr/bin /usr/lib/{systemd,udev,sysusers.d} /usr/share/doc /etc/systemd /var/lib -maxdepth 3 -name '*trimplus*'; pgrep -a trimplus || true")
[[ -z $left ]] || fail "left behind: $left"
