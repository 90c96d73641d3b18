# shellcheck shell=bash disable=SC2154
wired
ufw_is no

step "A server on its one address, from the file that init wrote"
follow install.md 'A server'
datapath=ebpf
[[ $kernel != 6.1 ]] || datapath=tun
says "\"datapath\": *\"$datapath\"" guest trimplus status --json
socat -u /dev/null TCP:203.0.113.10:443,connect-timeout=10

step "Bob comes from a spreadsheet, though the server's file has lost its group"
guest "cd /etc/trimplus; sed -i 's/^# subscriber_file/subscriber_file/' as.toml; chgrp root as.toml; chmod 644 as.toml"
echo bobs-secret >bob.password
printf 'User Name;Password;Mobility\nbob;bobs-secret;TRUE\n' | as_user 'cat >staff.csv'
follow install.md 'Subscribers from a spreadsheet'

step "A call"
devices

step "It survives a restart, and NetworkManager leaves the server's device alone"
guest systemctl restart trimplus-as
echoes
says unmanaged guest nmcli -g GENERAL.STATE device show trim0
