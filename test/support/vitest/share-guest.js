import { cleanUp } from '../cleanup.js';
import { offerGuest } from '../guest/machine.js';

export default function shareGuest() {
  offerGuest();
  return cleanUp;
}
