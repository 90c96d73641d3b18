// Draws the way that a call's media takes now.

import {svg, count} from './dom.js';

export const sides = ['caller', 'callee'];

const sum = (call, field, side) => call.streams.reduce((n, stream) => n + stream[field][side], 0);
export const queued = (call, side) => sum(call, 'queued', side);
const away = (call, side) => [...call.away, ...call.offline ?? []].some(absence => absence.party === sides[side]);
const through = call => call.anchored && call.route !== 'direct';
const version = address => address.includes(':') ? 'IPv6' : 'IPv4';
const host = addressPort => addressPort.replace(/:\d+$/, '').replace(/[[\]]/g, '');

// user is the short name of a party.
export function user(call, side) {
  const name = [...call[sides[side] + '_name'] ?? call[sides[side]].replace(/^\w+:|[@;].*/g, '')];
  return name.length > 20 ? name.slice(0, 19).join('') + '…' : name.join('');
}

function words(call) {
  if (call.state !== 'established') return call.state === 'ringing' ? 'The call is ringing' : 'The call has ended';
  if (call.offline) return 'The call waits for a party who is offline';
  if (!through(call)) return 'Media goes directly';
  return call.held ? 'The translator is buffering' : 'Media goes through the translator';
}

// glyph is the path at the size of a word.
export function glyph(call) {
  const x = [5, 51];
  return svg('svg', {class: 'glyph ' + call.class, viewBox: '0 0 56 22', role: 'img', 'aria-label': words(call)},
    through(call)
      ? [0, 1].map(side => svg('path', {d: `M${x[side]} 17 28 5`, class: away(call, side) ? 'wire cut' : 'wire'}))
      : svg('path', {d: 'M5 17H51', class: 'wire'}),
    call.anchored && svg('rect', {x: 24, y: 1, width: 8, height: 8, rx: 2, class: through(call) ? 'dot' : 'dot idle'}),
    [0, 1].map(side => svg('circle', {cx: x[side], cy: 17, r: 3.5, class: away(call, side) ? 'dot idle' : 'dot'})));
}

export function path(call) {
  const on = through(call), stream = call.streams[0];
  const leg = side => {
    const mirror = x => side ? 600 - x : x, anchor = side ? 'end' : 'start', gone = away(call, side), address = call.hosts[side];
    return svg('g', null,
      call.anchored && svg('path', {
        d: `M${mirror(90)} 92C${mirror(90)} 38 ${mirror(130)} 38 ${mirror(222)} 38`,
        class: !on ? 'wire unused' : gone ? 'wire cut' : 'wire live',
      }),
      on && stream && svg('text', {x: mirror(214), y: 24, 'text-anchor': side ? 'start' : 'end', class: 'address'}, host(stream.local[side])),
      gone && svg('text', {x: mirror(112), y: 76, 'text-anchor': anchor, class: 'waiting'}, `offline, ${count(queued(call, side))} packets held`),
      svg('rect', {x: side ? 420 : 1, y: 92, width: 179, height: 44, rx: 22, class: gone ? 'node gone' : 'node'}),
      svg('text', {x: mirror(90), y: 111, class: 'name'}, user(call, side)),
      svg('text', {x: mirror(90), y: 127, class: 'role'}, [sides[side], call.mobile[side] && 'mobile', address && version(address)].filter(Boolean).join(' · ')),
      svg('text', {x: mirror(address.length > 24 ? 2 : 90), y: 154, 'text-anchor': address.length > 24 ? anchor : 'middle', class: 'address'}, address));
  };
  return svg('svg', {class: 'path ' + call.class, viewBox: call.anchored ? '0 6 600 156' : '0 84 600 78', role: 'img', 'aria-label': words(call)},
    !on && [svg('path', {d: 'M180 114H420', class: 'wire live'}), svg('text', {x: 300, y: 105, class: 'role'}, 'direct')],
    leg(0), leg(1),
    call.anchored && svg('g', {class: !on && 'unused'},
      svg('rect', {x: 222, y: 16, width: 156, height: 44, rx: 8, class: 'node hub'}),
      svg('text', {x: 300, y: 35, class: 'name'}, call.translator ?? 'translator'),
      svg('text', {x: 300, y: 51, class: 'role'}, on ? 'translator · ' + call.placement.translator.toUpperCase() : 'translator · standing by')));
}
