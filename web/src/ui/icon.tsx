const PATHS = {
  overview: 'M3 12h4l3-8 4 16 3-8h4',
  streams: 'M12 3l9 5-9 5-9-5zM3 12.5l9 5 9-5M3 17l9 5 9-5',
  groups: 'M4 12h6M10 12c3 0 3-7 6-7h4M10 12h10M10 12c3 0 3 7 6 7h4',
  connectors: 'M9 3v5M15 3v5M6 8h12v4a6 6 0 0 1-12 0zM12 18v3',
  apps: 'M12 3l8 4.5v9L12 21l-8-4.5v-9zM4 7.5l8 4.5 8-4.5M12 12v9',
  cluster: 'M9 3h6v6H9zM3 15h6v6H3zM15 15h6v6h-6zM12 9v3M6 15v-3h12v3',
  clients: 'M4 5h16v11H4zM9 20h6M12 16v4',
  users: 'M12 4a4 4 0 1 0 0 8 4 4 0 0 0 0-8M5 21a7 6 0 0 1 14 0',
  tokens: 'M8 12a4 4 0 1 0 0 8 4 4 0 0 0 0-8M11 13l9-9M16 8l3 3',
  certificates: 'M12 3l8 3v6c0 4-3 7.5-8 9-5-1.5-8-5-8-9V6zM9 12l2 2 4-4',
  plus: 'M12 5v14M5 12h14',
  close: 'M6 6l12 12M18 6L6 18',
  menu: 'M4 6h16M4 12h16M4 18h16',
  send: 'M21 3L10 14M21 3l-7 18-4-7-7-4z',
  lock: 'M5 11h14v10H5zM8 11V7a4 4 0 0 1 8 0v4',
  alert: 'M12 3l10 18H2zM12 10v4M12 17.5v.1',
  empty: 'M3 13l3-8h12l3 8v6H3zM3 13h5l1 3h6l1-3h5',
  theme: 'M20 14a8 8 0 1 1-10-10 6.5 6.5 0 0 0 10 10',
  logout: 'M10 4H5v16h5M15 8l4 4-4 4M19 12H9',
};
export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }) {
  return (
    <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}
