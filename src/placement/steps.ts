export { finish } from './placement.js';
